/** The public names that work on every platform. Browsers get these; src/index.ts adds those that need Node. */
export { Popularity } from './api/popularity';
export { BERT4Rec, SASRec } from './api/recommender';
export { useBackend } from './kernels/backends';
