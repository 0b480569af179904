import { between, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { type SparseOptions, sparseEntries, withPreset } from '../sparse/options';
import { blockSizeFor } from '../sparse/prompt';

const schedules = ['linear', 'uniform', 'delayed'] as const;
export type StemSchedule = (typeof schedules)[number];

export interface StemOptions extends SparseOptions {
  type: 'stem';
  /** The spacing of the anti-diagonals that are scored, s. It must divide `blockSize`. Default 4, and 8 in the paper. */
  stride?: number;
  /** The weight of the values' size in the metric, β. Default 0.2. */
  valueWeight?: number;
  /** 'standardised' is the authors' code's form of the value term, and needs `lookahead`. Default 'clipped'. */
  valueTerm?: 'clipped' | 'standardised';
  /** The share of all blocks that the first queries keep, k0 / n. Default 0.2, and 0.1 beyond 16,384 tokens. */
  blockShare?: number;
  /** The share of that budget left for the last queries, μ. Default 0.7. Bidirectional layers do not decay. */
  lastShare?: number;
  /** 'uniform' gives every query the mean budget; 'delayed' is the authors' code's decay. Default 'linear'. */
  schedule?: StemSchedule;
  /** Without `lookahead`, the length that a causal layer's budgets are laid out for. Default 2048. */
  scheduleLength?: number;
  /** No budget falls below this many blocks. Default 0, and 54 in the paper. */
  minBlocks?: number;
  /** The first blocks, always kept. Default 1, and 4 in the paper. */
  sinkBlocks?: number;
  /** The nearest blocks, always kept, a query's own included. Default 2, and 4 in the paper. */
  localBlocks?: number;
  /** Replaces Stem's choice, for comparison: with nothing beyond the sinks and the window, or with random blocks. */
  baseline?: 'window' | 'random';
  /** The share of pairs that the random baseline aims at. */
  density?: number;
}

export const stemEntries = {
  ...sparseEntries,
  stride: v.optional(integer()),
  valueWeight: v.optional(between(0), 0.2),
  valueTerm: v.optional(oneOf(['clipped', 'standardised']), 'clipped'),
  blockShare: v.optional(between(0, 1)),
  lastShare: v.optional(between(0, 1), 0.7),
  schedule: v.optional(oneOf(schedules), 'linear'),
  scheduleLength: v.optional(integer(), 2048),
  minBlocks: v.optional(integer(0)),
  sinkBlocks: v.optional(integer(0)),
  localBlocks: v.optional(integer()),
  baseline: v.optional(oneOf(['window', 'random'])),
  density: v.optional(between(0, 1)),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { lookahead: false, blockSize: 16, stride: 4, minBlocks: 0, sinkBlocks: 1, localBlocks: 2 },
  paper: { lookahead: true, blockSize: 128, stride: 8, minBlocks: 54, sinkBlocks: 4, localBlocks: 4 },
};

export type StemSettings = ReturnType<typeof stemSettings>;

export function stemSettings(options: Parsed<typeof stemEntries>) {
  const settings = withPreset(options, presets);
  const { blockSize, stride, baseline, density } = settings;
  if (!baseline && blockSize % stride !== 0)
    throw new Error(`stem attention: blockSize (${blockSize}) must be a multiple of stride (${stride}).`);
  if ((baseline === 'random') !== (density !== undefined))
    throw new Error(
      `stem attention: "density" and baseline 'random' go together. Stem's own size is set by "blockShare".`,
    );
  return settings;
}

/** The settings for a prompt, when the type is chosen by name alone. */
export function stemForPrompt(length: number): StemSettings {
  const blockSize = blockSizeFor(length, 128);
  const sizes = { blockSize, stride: 8, blockShare: 0.18, sinkBlocks: 1, localBlocks: 12 };
  return stemSettings(v.parse(v.object(stemEntries), { ...sizes, lookahead: true }));
}
