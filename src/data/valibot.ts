// Import valibot from here, for the reason given in src/kernels/tf.ts.
export * from 'valibot';
