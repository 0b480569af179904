import { between, integer, oneOf, parseOptions, positive } from '../../data/options';
import * as v from '../../data/valibot';

const sources = ['attention-output', 'attention-input', 'key-value', 'block-output', 'embeddings'] as const;
const targets = ['query', 'key', 'value', 'output', 'gate', 'up', 'down'] as const;
export type Source = (typeof sources)[number];
export type Target = (typeof targets)[number];

export interface SADAOptions {
  /** The most tokens that the cache holds: a multiple of `stride`. Default: two strides. */
  window?: number;
  /** The tokens that leave a full window at once: a multiple of `chunkSize`. Default: half the window. */
  stride?: number;
  /** The tokens summarised in one step of the memory. Default 64, or `stride` if that is no multiple of 64. */
  chunkSize?: number;
  /** The learned queries that summarise a chunk: the rows of the memory, and the rank of an update. Default 16. */
  queries?: number;
  /** The heads of that summary. Default: the base model's. */
  heads?: number;
  /** The width of each. Default 16. */
  headDim?: number;
  /** The gate is a sigmoid to the power 1/tau, so a larger tau forgets more slowly. Default 16. */
  tau?: number;
  /** Multiplies the updates. Default 1. */
  alpha?: number;
  /** What the memory is made from. Default 'attention-output'. */
  features?: Source;
  /** The blocks to adapt, counted from 0. Default: all. */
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
  stride: v.optional(integer()),
  chunkSize: v.optional(integer()),
  queries: v.optional(integer(), 16),
  heads: v.optional(integer()),
  headDim: v.optional(integer(), 16),
  tau: v.optional(positive(), 16),
  alpha: v.optional(between(0), 1),
  features: v.optional(oneOf(sources), 'attention-output'),
  layers: v.optional(list(integer(0))),
  targets: v.optional(list(oneOf(targets)), ['output']),
  seed: v.optional(integer(0), 0),
};

const paperChunk = 64;

export function resolveOptions(given: unknown, base: { layers: number; heads: number; maxLength: number }): SADAConfig {
  const options = parseOptions('SADA', entries, given);
  // A short base model gets a short window, or nothing would ever be evicted in training.
  const usualStride = options.chunkSize ?? Math.min(paperChunk, Math.ceil(base.maxLength / 8));
  const stride = options.stride ?? (options.window ? Math.ceil(options.window / 2) : usualStride);
  const { window = 2 * stride, chunkSize = stride % paperChunk === 0 ? paperChunk : stride } = options;
  if (window % stride !== 0 || stride % chunkSize !== 0) {
    throw new Error(
      `SADA: "window" must be a multiple of "stride", and "stride" of "chunkSize", but they are ${window}, ${stride} and ${chunkSize}.`,
    );
  }
  const all = Array.from({ length: base.layers }, (_, layer) => layer);
  const absent = options.layers?.find((layer) => layer >= base.layers);
  if (absent !== undefined)
    throw new Error(`SADA: "layers" includes ${absent}, but the base model's run from 0 to ${base.layers - 1}.`);
  return {
    ...options,
    window,
    stride,
    chunkSize,
    heads: options.heads ?? base.heads,
    layers: all.filter((layer) => options.layers?.includes(layer) ?? true),
    targets: targets.filter((target) => options.targets.includes(target)),
  };
}
