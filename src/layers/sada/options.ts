import { between, flag, integer, oneOf, parseOptions, positive } from '../../data/options';
import * as v from '../../data/valibot';

const sources = ['attention-output', 'attention-input', 'key-value', 'block-output', 'embeddings'] as const;
const targets = ['query', 'key', 'value', 'output', 'gate', 'up', 'down'] as const;
export type Source = (typeof sources)[number];
export type Target = (typeof targets)[number];

export interface SADAOptions {
  /** The most recent tokens that the cache holds: a multiple of `stride`. Default 128, or two strides if those are given. */
  window?: number;
  /** The first tokens of a text, which stay in the cache beside the window. Default: one for each 32 of it, at most 4. */
  sinks?: number;
  /** The tokens that leave a full window at once: a divisor or a multiple of `chunkSize`. Default: a small divisor. */
  stride?: number;
  /** The tokens summarised in one step of the memory. Default 64, or half of a short window. */
  chunkSize?: number;
  /** The learned queries that summarise a chunk: the rows of the memory, and the rank of an update. Default 16. */
  queries?: number;
  /** The heads of that summary. Default: the base model's, at most 4. */
  heads?: number;
  /** The width of each. Default 16. */
  headDim?: number;
  /** The gate is a sigmoid to the power 1/tau, so a larger tau forgets more slowly. Default 16. */
  tau?: number;
  /** Multiplies the updates. Default 1. */
  alpha?: number;
  /** Makes features, memories, updates and the squared error independent of the base model's scale. Default true. */
  normalize?: boolean;
  /** What the memory is made from. Default 'attention-output'. */
  features?: Source;
  /** The blocks to adapt, counted from 0. Default: the last 6. */
  layers?: readonly number[];
  /** The linear layers to update in each: attention's first four, or the feed-forward three. Default ['output']. */
  targets?: readonly Target[];
  /** Fixes the starting weights, and is the default seed of training. Default 0. */
  seed?: number;
}

export type SADAConfig = Required<SADAOptions>;

const list = <Item extends v.GenericSchema>(item: Item) =>
  v.pipe(v.array(item, 'an array'), v.nonEmpty('an array of at least one'));

const entries = {
  window: v.optional(integer()),
  sinks: v.optional(integer(0)),
  stride: v.optional(integer()),
  chunkSize: v.optional(integer()),
  queries: v.optional(integer(), 16),
  heads: v.optional(integer()),
  headDim: v.optional(integer(), 16),
  tau: v.optional(positive(), 16),
  alpha: v.optional(between(0), 1),
  normalize: v.optional(flag(), true),
  features: v.optional(oneOf(sources), 'attention-output'),
  layers: v.optional(list(integer(0))),
  targets: v.optional(list(oneOf(targets)), ['output']),
  seed: v.optional(integer(0), 0),
};

const paperChunk = 64;
const usualHeads = 4;
/** Training goes back only as far as the first adapted block. */
const usualLayers = 6;

type Sizes = Pick<SADAConfig, 'window' | 'stride' | 'chunkSize'>;

function sizesOf(given: Partial<Sizes>, maxLength: number): Sizes {
  // A short base model gets a short window, or nothing would ever be evicted in training.
  const usual = given.chunkSize ?? Math.min(paperChunk, Math.ceil(maxLength / 8));
  const step = given.stride ?? (given.window ? Math.ceil(given.window / 2) : usual);
  const { window = 2 * step, chunkSize = step % paperChunk === 0 ? paperChunk : step } = given;
  // A window is on average half a stride short of full, and that costs more than the memory gives back.
  const fine = 2 ** Math.floor(Math.log2(Math.max(8, window / 16)));
  const stride = !given.stride && !given.chunkSize && step % fine === 0 ? fine : step;
  if (window % stride !== 0 || window < chunkSize || (stride % chunkSize !== 0 && chunkSize % stride !== 0)) {
    throw new Error(
      `SADA: "window" must be a multiple of "stride" and at least "chunkSize", and one of those two a multiple of the other, but they are ${window}, ${stride} and ${chunkSize}.`,
    );
  }
  return { window, stride, chunkSize };
}

/** What a saved file means by leaving these out. */
const unsaved = { sinks: 0, normalize: false };

export const fromSaved = (options: object): SADAOptions => ({ ...unsaved, ...options });

export const toSaved = (config: SADAConfig): Record<string, unknown> =>
  Object.fromEntries(Object.entries(config).filter(([key, value]) => value !== unsaved[key as keyof typeof unsaved]));

export function resolveOptions(given: unknown, base: { layers: number; heads: number; maxLength: number }): SADAConfig {
  const options = parseOptions('SADA', entries, given);
  const sizes = sizesOf(options, base.maxLength);
  const all = Array.from({ length: base.layers }, (_, layer) => layer);
  const absent = options.layers?.find((layer) => layer >= base.layers);
  if (absent !== undefined)
    throw new Error(`SADA: "layers" includes ${absent}, but the base model's run from 0 to ${base.layers - 1}.`);
  return {
    ...options,
    ...sizes,
    // A pretrained model parks spare attention on its first tokens, and falls apart without them (Xiao et al., 2023).
    sinks: options.sinks ?? Math.min(4, Math.floor(sizes.window / 32)),
    heads: options.heads ?? Math.min(base.heads, usualHeads),
    layers: all.filter((layer) => options.layers?.includes(layer) ?? layer >= base.layers - usualLayers),
    targets: targets.filter((target) => options.targets.includes(target)),
  };
}
