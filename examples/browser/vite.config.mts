import { defineConfig } from 'vite';

export default defineConfig({
  base: './',
  worker: { format: 'es' },
  // Vite converts installed CommonJS packages unasked, but here longspan is the folder above.
  optimizeDeps: { include: ['longspan', '@tensorflow/tfjs-backend-wasm'] },
});
