// Import tfjs from here. Compiled to CommonJS, each `import * as` of the package itself copies its hundreds of exports,
// which over all our files would be a third of the time to start.
export * from '@tensorflow/tfjs';
