import { flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { codeBits } from '../../../ops/zeta/z-order';
import type { LocalOption } from '../local';
import { presetsBesideLong } from '../types';

const scorings = ['cauchy', 'negative-euclidean', 'inverse-euclidean', 'normalised-dot', 'dot'] as const;

export interface ZETAOptions extends LocalOption {
  type: 'zeta';
  /** 'paper' sets `currentChunk: false` and `chunkSize: 64`, and 'long' several curves. Options beside it win. */
  preset?: 'paper' | 'long';
  /** The width of each head's queries and keys, d_K. Default 3. */
  keyDim?: number;
  /** How queries and keys are made: by one linear layer (the default) or by two. */
  projection?: 'linear' | 'mlp';
  /** The keys that the search finds for each query on each curve, k. Default 32. */
  neighbours?: number;
  /** The Z-order curves that are searched, each on a grid of its own. Default 1, as in the paper. */
  curves?: number;
  /** A causal query searches the chunks before its own, which have this many tokens each. Default 32. */
  chunkSize?: number;
  /** Whether a query also sees its own chunk, up to itself if causal. The paper's does not. Default true. */
  currentChunk?: boolean;
  /** Whether a query also sees the mean of the keys and values so far. Default true. */
  meanToken?: boolean;
  /** Default 'cauchy'. */
  scoring?: (typeof scorings)[number];
  /** True sees every key without a search, in time that grows with length squared. Default false. */
  dense?: boolean;
  /** With rotary positions, the pairs of turned channels that are scored beside the `keyDim` searched ones. Default 2. */
  rotaryPairs?: number;
}

export const zetaEntries = {
  preset: presetsBesideLong(['paper']),
  keyDim: v.optional(v.pipe(integer(), v.maxValue(codeBits, `at most ${codeBits}, the bits of a code`)), 3),
  projection: v.optional(oneOf(['linear', 'mlp']), 'linear'),
  neighbours: v.optional(integer(), 32),
  curves: v.optional(v.pipe(integer(), v.maxValue(64, 'at most 64'))),
  chunkSize: v.optional(v.pipe(integer(), v.maxValue(2 ** 24, 'at most 2^24'))),
  currentChunk: v.optional(flag()),
  meanToken: v.optional(flag(), true),
  scoring: v.optional(oneOf(scorings), 'cauchy'),
  dense: v.optional(flag(), false),
  rotaryPairs: v.optional(integer(), 2),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { chunkSize: 32, currentChunk: true },
  paper: { chunkSize: 64, currentChunk: false },
};

export type ZETASettings = Required<Omit<ZETAOptions, 'type' | 'preset' | 'local'>>;

export function zetaSettings(options: Parsed<typeof zetaEntries>): ZETASettings {
  const preset = presets[options.preset ?? 'default'];
  const { chunkSize = preset.chunkSize, currentChunk = preset.currentChunk, curves = 1 } = options;
  return { ...options, chunkSize, currentChunk, curves };
}
