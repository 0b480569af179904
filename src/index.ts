/** The public API. Whatever is exported here stays working in every later release. */
import { nodeStorage } from './data/storage/node';
import { setStorage } from './data/storage/storage';
import { addNodeBackends } from './kernels/node';
import { joinMpiJob } from './training/ranks/mpi';

addNodeBackends();
setStorage(nodeStorage);
joinMpiJob();

export { compareAttention } from './api/compare';
export type { CompareOptions } from './api/compare/options';
export type { Comparison } from './api/compare/result';
export { type HtmlOptions, toHtml } from './api/html';
export { type AnyModel, type LoadModelOptions, loadModel } from './api/load';
export { downloadDataset } from './data/datasets/movielens';
export { type LoadInteractionsOptions, loadInteractions } from './data/interactions/load';
export { loadLabelledText, loadText } from './data/text/load';
export { loadTokenizer } from './data/tokenizers/load';
export * from './portable';
export { type RankInfo, rankInfo } from './training/ranks/world';
