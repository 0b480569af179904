import { between, flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import type { LocalOption } from '../local';
import type { Host } from '../types';
import { presetsBesideLong } from '../types';

const scorings = ['k-means', 'k-median', 'minkowski', 'gaussian', 'leverage', 'norm', 'random', 'none'] as const;
const selections = ['share', 'nearest', 'sample'] as const;
const couplings = ['gather', 'mask'] as const;
const matchings = ['hash', 'rank'] as const;

export interface PrescoringOptions extends LocalOption {
  type: 'prescoring';
  /**
   * 'paper' sets `topKeys: 2048`, `blockSize: 256`, `samples: 256` and `exactLength: 4096`.
   * 'long' attends exactly to the 512 keys of most leverage. Options beside a preset win.
   */
  preset?: 'paper' | 'long';
  /** How keys are scored. 'none' keeps them all, which is plain HyperAttention. Default 'k-means'. */
  scoring?: (typeof scorings)[number];
  /** The keys kept, s: for each head, of the whole sequence or, if causal, of each earlier segment. Default 256. */
  topKeys?: number;
  /**
   * Which keys a clustering scorer keeps: those with the largest share of their cluster's total distance (the
   * default), those nearest their centre, or a sample in proportion to distance. 'gaussian' keeps the largest kernel
   * values, or samples in proportion to them.
   */
  selection?: (typeof selections)[number];
  /** Default: one more than a head's width. */
  clusters?: number;
  /** Rounds of clustering. Default 10. */
  iterations?: number;
  /** The exponent p of the 'minkowski' scorer, from 1 to 8. Default 3. */
  power?: number;
  /** The rows of the sketch from which 'leverage' is estimated. Default: no sketch, so exact scores. */
  sketch?: number;
  /** The standard deviation of noise added to keys for scoring, σ. Default 0. */
  noise?: number;
  /** All keys are kept where `topKeys` is less than this share of them, δ. Default 0. */
  fallback?: number;
  /** Exact attention over the kept keys, with no blocks or samples. Default false. */
  subsetOnly?: boolean;
  /** Whether blocks are cut from the kept keys (the default), or from all keys with the others hidden. */
  coupling?: (typeof couplings)[number];
  /** The keys in a block of the sorted list. A query sees one block. Default 64. */
  blockSize?: number;
  /** The keys sampled to stand for those outside a query's block, m. May be 0. Default 64. */
  samples?: number;
  /** Random projections in the hash, at most 16. Default 7. */
  hashBits?: number;
  /** Causal attention is exact within segments of this many tokens. Default 128. */
  exactLength?: number;
  /**
   * How a query finds its block: by its own hash, or by its rank among the sorted queries, as in the paper. If causal,
   * 'rank' lets later tokens change earlier outputs. Default: 'hash' if causal, otherwise 'rank'.
   */
  matching?: (typeof matchings)[number];
}

const keepRule = "a whole number of at least 1 (scoring: 'none' keeps every key)";

export const prescoringEntries = {
  preset: presetsBesideLong(['paper']),
  scoring: v.optional(oneOf(scorings), 'k-means'),
  topKeys: v.optional(v.pipe(v.number(keepRule), v.safeInteger(keepRule), v.minValue(1, keepRule))),
  selection: v.optional(oneOf(selections), 'share'),
  clusters: v.optional(integer()),
  iterations: v.optional(integer(), 10),
  power: v.optional(between(1, 8), 3),
  sketch: v.optional(integer()),
  noise: v.optional(between(0), 0),
  fallback: v.optional(between(0, 1), 0),
  subsetOnly: v.optional(flag(), false),
  coupling: v.optional(oneOf(couplings), 'gather'),
  blockSize: v.optional(integer()),
  samples: v.optional(integer(0)),
  hashBits: v.optional(v.pipe(integer(), v.maxValue(16, 'at most 16')), 7),
  exactLength: v.optional(integer()),
  matching: v.optional(oneOf(matchings)),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { topKeys: 256, blockSize: 64, samples: 64, exactLength: 128 },
  paper: { topKeys: 2048, blockSize: 256, samples: 256, exactLength: 4096 },
};

export type Settings = Required<Omit<PrescoringOptions, 'type' | 'preset' | 'local' | 'sketch'>> & { sketch?: number };

export function prescoringSettings(
  options: Parsed<typeof prescoringEntries>,
  { headDim, causal }: Pick<Host, 'headDim' | 'causal'>,
): Settings {
  const { scoring, sketch, subsetOnly, fallback, coupling } = options;
  if (sketch !== undefined && sketch < headDim) {
    throw new Error(`prescoring attention: "sketch" must be at least a head's width, ${headDim}, but got ${sketch}.`);
  }
  if (subsetOnly && (scoring === 'none' || fallback > 0 || coupling === 'mask')) {
    throw new Error(
      "prescoring attention: subsetOnly does not run HyperAttention, so it cannot go with scoring: 'none', coupling: 'mask' or a fallback. Leave one of them out.",
    );
  }
  const preset = presets[options.preset ?? 'default'];
  const topKeys = options.topKeys ?? preset.topKeys;
  return {
    ...options,
    topKeys: scoring === 'none' ? Infinity : topKeys,
    clusters: options.clusters ?? headDim + 1,
    // One block that holds every kept key leaves nothing to sample.
    blockSize: subsetOnly ? topKeys : (options.blockSize ?? preset.blockSize),
    samples: options.samples ?? preset.samples,
    exactLength: options.exactLength ?? preset.exactLength,
    matching: options.matching ?? (causal ? 'hash' : 'rank'),
  };
}
