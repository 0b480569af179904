import { between, flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { type SparseOptions, sparseEntries, withPreset } from '../sparse/options';
import { blockSizeFor } from '../sparse/prompt';

export interface AnchorOptions extends SparseOptions {
  type: 'anchor';
  /** The query blocks in a group, which shares its keys. Default 2, and 16 in the paper. */
  step?: number;
  /** A key is kept if its logit is at most this far below the anchor, θ. Larger is denser. Default 4, and 12 in the paper. */
  threshold?: number;
  /** Whether the last group, full or not, sees everything. It needs `lookahead`. Default false. */
  denseTail?: boolean;
  /** False is the paper's baseline that measures logits from 0. Default true. */
  anchored?: boolean;
  /** 'block' is the paper's baseline that keeps whole blocks, by their mean key. Default 'stripe': single keys. */
  granularity?: 'stripe' | 'block';
  /** A baseline in place of the threshold: this many best keys. */
  topKeys?: number;
  /** A baseline in place of the threshold: the fewest keys that hold this share of the searched keys' weight. */
  topMass?: number;
}

export const anchorEntries = {
  ...sparseEntries,
  step: v.optional(v.pipe(integer(), v.maxValue(256, 'at most 256'))),
  threshold: v.optional(between(-1e6, 1e6)),
  denseTail: v.optional(flag(), false),
  anchored: v.optional(flag(), true),
  granularity: v.optional(oneOf(['stripe', 'block']), 'stripe'),
  topKeys: v.optional(integer()),
  topMass: v.optional(between(0, 1)),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { lookahead: false, blockSize: 16, step: 2, threshold: 4 },
  paper: { lookahead: true, blockSize: 128, step: 16, threshold: 12 },
};

export type AnchorSettings = ReturnType<typeof anchorSettings>;

export function anchorSettings(options: Parsed<typeof anchorEntries>) {
  if (options.topKeys !== undefined && options.topMass !== undefined)
    throw new Error('anchor attention: "topKeys" and "topMass" each replace the threshold. Give one of them.');
  return withPreset(options, presets);
}

/** The settings for a prompt, when the type is chosen by name alone. */
export function anchorForPrompt(length: number): AnchorSettings {
  const sizes = { blockSize: blockSizeFor(length, 128), step: 8, threshold: 6 };
  return anchorSettings(v.parse(v.object(anchorEntries), { ...sizes, lookahead: true }));
}
