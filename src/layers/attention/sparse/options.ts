/** What the options of sparse types have in common. */

import { flag, integer, oneOf } from '../../../data/options';
import * as v from '../../../data/valibot';
import type { Host } from '../types';

export interface SparseOptions {
  /** 'paper' has the paper's sizes and `lookahead`. Options given beside it win. */
  preset?: 'paper';
  /**
   * Whether queries help to choose the keys of earlier queries near them, as in the paper. The prompt is then sparse and
   * decoding dense, and a next-token loss is invalid. Default false: the queries before a block choose for it.
   */
  lookahead?: boolean;
  /** The tokens in a block. Default 16, and 128 in the papers (MMInference's has 64). Multiples of 64 are fastest. */
  blockSize?: number;
}

export const sparseEntries = {
  preset: v.optional(oneOf(['paper'])),
  lookahead: v.optional(flag()),
  blockSize: v.optional(v.pipe(integer(), v.maxValue(4096, 'at most 4096'))),
};

/** The options that were given, over their preset's values. */
export function withPreset<Options extends SparseOptions, Values extends object>(
  options: Options,
  presets: { default: Values; paper: Values },
): Omit<Options, keyof Values> & Values {
  const given = Object.fromEntries(Object.entries(options).filter(([, value]) => value !== undefined)) as Options;
  return { ...presets[options.preset ?? 'default'], ...given };
}

export function lookaheadLeak({ preset, lookahead }: SparseOptions): string | undefined {
  if (lookahead === undefined) return preset && `preset '${preset}'`;
  return lookahead ? 'lookahead' : undefined;
}

/** Refuses an option that reads later tokens, where the layer has promised not to. */
export function requireLookahead(type: string, option: string, { causal }: Host, { lookahead }: SparseOptions): void {
  if (causal && !lookahead)
    throw new Error(`${type} attention: ${option} depends on later tokens, so it needs lookahead: true.`);
}
