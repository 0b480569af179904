/** The public API. Whatever is exported here stays working in every later release. */
import { headerLibrary } from './data/gguf/header';
import { nodeStorage } from './data/storage/node';
import { setStorage } from './data/storage/storage';
import { addNodeBackends } from './kernels/node';
import { joinMpiJob } from './training/ranks/mpi';

addNodeBackends();
setStorage(nodeStorage);
// Loaded late, since it takes longer to load than most commands take to start.
headerLibrary.load = () => import('@huggingface/gguf');
joinMpiJob();

export { compareAttention } from './api/compare';
export type { CompareOptions } from './api/compare/options';
export type { Comparison } from './api/compare/result';
export { exportModel } from './api/export';
export { type HtmlOptions, toHtml } from './api/html';
export { type DownloadOptions, downloadDataset } from './data/datasets/movielens';
export type { DatasetName } from './data/datasets/names';
export { type LoadFeaturesOptions, loadItemFeatures } from './data/features/load';
export { type LoadInteractionsOptions, loadInteractions } from './data/interactions/load';
export { type LoadTextOptions, loadLabelledText, loadText } from './data/text/load';
export { loadTokenizer } from './data/tokenizers/load';
export * from './portable';
export { type RankInfo, rankInfo } from './training/ranks/world';
