import { flag, integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { blockSizeFor } from '../sparse/prompt';

export interface StarOptions {
  type: 'star';
  /** 'paper' sets `blocks: 4` and `queryLength: 64`. Options given beside it win. */
  preset?: 'paper';
  /** The tokens in a block of the context, b. Default 128. */
  blockSize?: number;
  /** Cuts each context into this many blocks, in place of `blockSize`. */
  blocks?: number;
  /** The first tokens, which every block sees, a. From 0 to a whole block, which is the default. */
  anchorSize?: number;
  /** Tokens from this position on, L, are the query and see everything. Default: there is no query. */
  contextLength?: number;
  /** Makes the last this many tokens of each sequence or prompt the query, in place of `contextLength`. */
  queryLength?: number;
  /** Whether training draws each sequence's boundary at random, so that every place learns both roles. Default false. */
  sampleBoundary?: boolean;
}

/** Positions are held as float32. */
const size = (min = 1) => v.optional(v.pipe(integer(min), v.maxValue(2 ** 22, 'at most 2^22')));

export const starEntries = {
  preset: v.optional(oneOf(['paper'])),
  blockSize: size(),
  blocks: size(),
  anchorSize: size(0),
  contextLength: size(0),
  queryLength: size(0),
  sampleBoundary: v.optional(flag(), false),
};

/** Has exactly one of `blockSize` and `blocks`. */
export type StarSettings = Omit<StarOptions, 'type' | 'preset'>;

/** A saved model records only its preset and the options given, so the values filled in here must never change. */
export function starSettings({ preset, ...given }: Parsed<typeof starEntries>): StarSettings {
  for (const [one, other] of [
    ['blockSize', 'blocks'],
    ['contextLength', 'queryLength'],
  ] as const) {
    if (given[one] !== undefined && given[other] !== undefined)
      throw new Error(`star attention: give "${one}" or "${other}", not both.`);
  }
  const settings = { ...given };
  if (preset && given.blockSize === undefined) settings.blocks ??= 4;
  if (preset && given.contextLength === undefined) settings.queryLength ??= 64;
  if (settings.blocks === undefined) settings.blockSize ??= 128;
  const { anchorSize = 0, blockSize = Infinity } = settings;
  if (anchorSize > blockSize)
    throw new Error(`star attention: "anchorSize" must be at most "blockSize" (${blockSize}), but got ${anchorSize}.`);
  return settings;
}

/** The settings for a prompt, when the type is chosen by name alone. A shorter anchor is faster, but loses facts. */
export function starForPrompt(length: number): StarSettings {
  return { blockSize: blockSizeFor(length, 4) };
}
