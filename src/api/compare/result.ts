/** What a comparison finds. It is plain JSON, and report.json holds exactly this. */
import type { BackendInfo } from '../../kernels/backends';
import type { AttentionConfig } from '../../layers/attention/registry';

export const comparisonFormat = 'longspan-comparison';

/** A mean over users, with its 95% confidence interval. */
export interface Estimate {
  mean: number;
  low: number;
  high: number;
}

export interface Quality {
  ndcg: Estimate;
  hr: Estimate;
  /** NDCG less that of another method, user by user: the leader's on validation, the recommended one's on test. */
  difference: Estimate;
}

export interface Training {
  /** With every default filled in. */
  attention: AttentionConfig;
  parameters: number;
  steps: number;
  /** Without validation or saving. */
  seconds: number;
  /** The most that tensors hold in a step on the longest histories, weights and optimizer included. */
  peakBytes: number;
  bestEpoch: number;
  /** After each epoch: the seconds so far, and validation NDCG@10 by full ranking. */
  curve: { epoch: number; seconds: number; ndcg: number }[];
  /** One training step at each length, on the same number of tokens. */
  scaling: ({ length: number } & ({ secondsPerToken: number; bytesPerToken: number } | { reason: string }))[];
  /** The model's folder, from `out`. */
  folder?: string;
}

export interface MethodResult {
  name: string;
  validation: Quality;
  test: Quality;
  /** Test users scored and ranked in a second. */
  usersPerSecond: number;
  /** A baseline has none. */
  training?: Training;
}

export interface Item {
  id: string;
  title?: string;
}

export interface Comparison extends BackendInfo {
  format: typeof comparisonFormat;
  version: 1;
  data: { label: string; users: number; items: number; interactions: number; medianLength: number };
  model: { kind: 'SASRec' | 'BERT4Rec'; dim: number; layers: number; heads: number; maxLength: number };
  batchSize: number;
  seed: number;
  /** The cut-off of `ndcg` and `hr`. */
  k: number;
  protocol: string;
  /** The users that each set of figures is over. */
  users: { validation: number; test: number };
  /** Attention types and baselines, from the best validation NDCG down. The first is the leader. */
  results: MethodResult[];
  /** The types that could not run. */
  skipped: { name: string; reason: string }[];
  /** Made from validation figures and training time alone. */
  recommendation: { name: string; reason: string };
  /** Reasons to doubt the comparison. */
  cautions: string[];
  /** What the recommended method lists for a few test users. */
  examples: { user: string; latest: Item[]; next: Item; recommended: Item[] }[];
}
