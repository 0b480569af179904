import { between, flag, integer, oneOf, type Parsed, positive } from '../../../data/options';
import * as v from '../../../data/valibot';
import type { LocalOption } from '../local';
import type { Host } from '../types';

export const lisaVariants = ['base', 'soft', 'mini'] as const;
export type LISAVariant = (typeof lisaVariants)[number];

export interface LISAOptions extends LocalOption {
  type: 'lisa';
  /** `base` has hard codes; `soft` spreads each token over a book; `mini` has separate books for targets. Default base. */
  variant?: LISAVariant;
  /** The paper's settings: a decay of 0.1 when causal, and 256 codewords wherever the default is 128. */
  preset?: 'paper';
  /** Default 8. */
  books?: number;
  /** In each book. Default 16, but 32 for mini, and 128 where base quantises a recommender's items. */
  codewords?: number;
  /** Mini only: the codewords in each book for target items. Default 128. */
  targetCodewords?: number;
  /** A token's weight shrinks by e^-decay with each later token. Causal only. Default 0. */
  decay?: number;
  /** Of the softmax over a book. Default 0.7, but 0.1 where soft quantises a recommender's items. */
  temperature?: number;
  /** Soft only: the weight of the squared distance from an item's embedding to its vector. Default 0.01. */
  commitment?: number;
  /** Runs dense attention over a recommender's quantised items, to train books that LISA then takes over. */
  dense?: boolean;
  /** Keeps the books as they are in training. */
  freezeBooks?: boolean;
}

const bookSize = () => v.optional(v.pipe(integer(2), v.maxValue(4096, 'at most 4096')));

export const lisaEntries = {
  variant: v.optional(oneOf(lisaVariants), 'base'),
  preset: v.optional(oneOf(['paper'])),
  books: v.optional(integer(), 8),
  codewords: bookSize(),
  targetCodewords: bookSize(),
  decay: v.optional(between(0)),
  temperature: v.optional(positive()),
  commitment: v.optional(between(0), 0.01),
  dense: v.optional(flag(), false),
  freezeBooks: v.optional(flag(), false),
};

export type Settings = Required<Omit<LISAOptions, 'type' | 'preset' | 'local'>>;

/** Fills in the defaults that depend on the layer's place. Saved models rely on them, so they must never change. */
export function settingsOf({ preset, ...options }: Parsed<typeof lisaEntries>, host: Host): Settings {
  const { variant, decay = preset && host.causal ? 0.1 : 0 } = options;
  if (decay > 0 && !host.causal)
    throw new Error(`lisa attention: a decay (${decay}) needs causal attention. Leave it out, or set causal: true.`);
  if (options.targetCodewords !== undefined && variant !== 'mini')
    throw new Error(
      `lisa attention: "targetCodewords" has no meaning for ${variant}. Use "codewords", or variant mini.`,
    );
  if (options.dense && !host.tokens && host.layer === 0)
    throw new Error(`lisa attention: "dense" trains the books of a recommender's items. Elsewhere use type 'dense'.`);
  const forItems = preset ? 256 : 128;
  const usual = { base: host.tokens ? forItems : 16, soft: 16, mini: 32 }[variant];
  return {
    ...options,
    decay,
    // An item table's codewords are short, so at 0.7 every item's shares are nearly even, and soft items look alike.
    temperature: options.temperature ?? (variant === 'soft' && host.tokens ? 0.1 : 0.7),
    codewords: options.codewords ?? usual,
    targetCodewords: options.targetCodewords ?? forItems,
  };
}
