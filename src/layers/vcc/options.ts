import { between, describe, flag, integer, oneOf, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';

export interface VCCOptions {
  type: 'vcc';
  /** 'paper' sets `segmentSize: 16` and `expanded: 44`, and 'long' 4 and 128. Options given beside it win. */
  preset?: 'paper' | 'long';
  /** The first layers, which see every token but only within pieces of `localSize`. Default: a third, rounded down. */
  localLayers?: number;
  /** Default 512. */
  localSize?: number;
  /** Tokens in a segment, k. A list makes a tree: its sizes from the top down, each dividing the one before. Default 8. */
  segmentSize?: number | readonly number[];
  /** Segments that each layer splits, h. For a tree, one number for all sizes or one for each. Default 16. */
  expanded?: number | readonly number[];
  /** 'guided' splits what the VIP tokens attend to most; 'random' is a control. Default 'guided'. */
  selection?: 'guided' | 'random';
  /** In training, the chance that a layer splits random segments of a sequence. Default 0.1. */
  explore?: number;
  /** In training, whether the segments' scores get a gradient. It changes no value. Default true. */
  gate?: boolean;
  /** Makes VIP tokens of this many at the start of every sequence, beside those that the model predicts from. Default 0. */
  vipFirst?: number;
  /** The same at the end. Default 0. */
  vipLast?: number;
  /** The same for every token with one of these ids. */
  vipTokens?: readonly number[];
}

/** The options with every default filled in, as a checkpoint stores them. */
export type VCCConfig = Required<Omit<VCCOptions, 'preset' | 'segmentSize' | 'expanded'>> & {
  segmentSize: readonly number[];
  expanded: readonly number[];
};

const counts = 'a whole number of at least 1, or a list of them';
const oneOrMore = v.optional(v.union([integer(), v.pipe(v.array(integer()), v.nonEmpty(counts))], counts));

const entries = {
  type: oneOf(['vcc']),
  preset: v.optional(oneOf(['paper', 'long'])),
  localLayers: v.optional(integer(0)),
  localSize: v.optional(integer(), 512),
  segmentSize: oneOrMore,
  expanded: oneOrMore,
  selection: v.optional(oneOf(['guided', 'random']), 'guided'),
  explore: v.optional(between(0, 1), 0.1),
  gate: v.optional(flag(), true),
  vipFirst: v.optional(integer(0), 0),
  vipLast: v.optional(integer(0), 0),
  vipTokens: v.optional(v.array(integer(0), 'an array of token ids'), []),
};

const presets = {
  default: { segmentSize: 8, expanded: 16 },
  paper: { segmentSize: 16, expanded: 44 },
  long: { segmentSize: 4, expanded: 128 },
};

/** Checks the `compression` option of a model, whose layers have these types of attention. */
export function resolveVCC(
  given: unknown,
  model: { name: string; causal: boolean; attention: readonly { type: string }[] },
): VCCConfig {
  const where = `${model.name} compression`;
  const fail = (problem: string): never => {
    throw new Error(`${where}: ${problem}.`);
  };
  const { preset, ...options } = parseOptions(where, entries, typeof given === 'string' ? { type: given } : given);
  if (model.causal) {
    fail(
      'VCC cannot be causal, because its means and its choice of segments read later tokens. Use it in BERT, BERTClassifier, BERT4Rec or EncoderDecoder',
    );
  }
  const defaults = presets[preset ?? 'default'];
  const layers = model.attention.length;
  const { localLayers = Math.floor(layers / 3), expanded: budget = defaults.expanded } = options;
  const segmentSize = [options.segmentSize ?? defaults.segmentSize].flat();
  const expanded = typeof budget === 'number' ? segmentSize.map(() => budget) : budget;

  if (localLayers >= layers) fail(`"localLayers" must be below the model's ${layers} layers, but got ${localLayers}`);
  if (segmentSize.some((size, i) => i > 0 && !(size < segmentSize[i - 1] && segmentSize[i - 1] % size === 0)))
    fail(`each "segmentSize" must be smaller than the one before and divide it, but got [${segmentSize.join(', ')}]`);
  if (expanded.length !== segmentSize.length)
    fail(`"expanded" lists ${expanded.length} counts for ${segmentSize.length} sizes. Give one, or one for each size`);
  const other = model.attention.findIndex(({ type }, layer) => layer >= localLayers && type !== 'dense');
  if (other >= 0) {
    fail(
      `compressed layers need dense attention, but layer ${other} has ${describe(model.attention[other].type)}. Keep other types to the local layers`,
    );
  }
  return { ...options, localLayers, segmentSize, expanded };
}
