import { between, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { type SparseOptions, sparseEntries, withPreset } from '../sparse/options';
import { blockSizeFor } from '../sparse/prompt';

const scorings = ['pooled-keys', 'pooled-both', 'query-softmax'] as const;

export interface FlashPrefillOptions extends SparseOptions {
  type: 'flash-prefill';
  /** A block is kept if its weight is this share of its row's largest, α. 0 is dense. Default 0.12. */
  threshold?: number;
  /** The first blocks, always kept. Default 1, and 2 in the paper. */
  sinkBlocks?: number;
  /** The nearest blocks, always kept, a query's own included. Default 2, and 4 in the paper. */
  localBlocks?: number;
  /** This many best blocks are kept whatever their weight. Default 0. */
  minBlocks?: number;
  /** The last query blocks that see everything. It needs `lookahead`. Default 0, and 2 in the authors' code. */
  lastDenseBlocks?: number;
  /** Default 'pooled-keys'. The others are the paper's baselines: queries pooled too, or a softmax for each query. */
  scoring?: (typeof scorings)[number];
  /** A baseline in place of the threshold: this many best blocks. */
  topBlocks?: number;
  /** A baseline in place of the threshold: the fewest blocks that hold this share of the weight. */
  topMass?: number;
}

export const flashPrefillEntries = {
  ...sparseEntries,
  threshold: v.optional(between(0, 1), 0.12),
  sinkBlocks: v.optional(integer(0)),
  localBlocks: v.optional(integer()),
  minBlocks: v.optional(integer(0), 0),
  lastDenseBlocks: v.optional(integer(0), 0),
  scoring: v.optional(oneOf(scorings), 'pooled-keys'),
  topBlocks: v.optional(integer()),
  topMass: v.optional(between(0, 1)),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { lookahead: false, blockSize: 16, sinkBlocks: 1, localBlocks: 2 },
  paper: { lookahead: true, blockSize: 128, sinkBlocks: 2, localBlocks: 4 },
};

export type FlashPrefillSettings = ReturnType<typeof flashPrefillSettings>;

export function flashPrefillSettings(options: Parsed<typeof flashPrefillEntries>) {
  if (options.topBlocks !== undefined && options.topMass !== undefined)
    throw new Error('flash-prefill attention: "topBlocks" and "topMass" each replace the threshold. Give one of them.');
  return withPreset(options, presets);
}

/** The settings for a prompt, when the type is chosen by name alone. */
export function flashPrefillForPrompt(length: number): FlashPrefillSettings {
  const sizes = { blockSize: blockSizeFor(length, 128), threshold: 0.2, sinkBlocks: 1, localBlocks: 12 };
  return flashPrefillSettings(v.parse(v.object(flashPrefillEntries), { ...sizes, lookahead: true }));
}
