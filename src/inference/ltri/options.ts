import { between, flag, integer, oneOf, type Parsed, positive } from '../../data/options';
import * as v from '../../data/valibot';
import type { TransformerConfig } from '../../models/config';
import type { RetrievalHead } from '../copying';
import { easyLength, refusal, requireDense } from '../requirements';

export interface LtriContextOptions {
  type: 'ltri';
  /** The recent tokens that are seen at their true distances. Default: half of `maxLength`, at most 4096; with the 'tokens' index an eighth, from 512 to 4096. */
  window?: number;
  /** The tokens that are archived and retrieved together. Default: `window` / 32, from 16 to 128. */
  blockSize?: number;
  /** The leading tokens that are always seen. Default: a block. */
  sinks?: number;
  /** The blocks retrieved; 0 leaves sinks and a window. Default: half a window of them, at most 16. */
  topBlocks?: number;
  /** The tokens read in one pass. Default: `window`, at most 512. */
  chunkSize?: number;
  /** How many tokens at the end of the prompt are the last chunk, which must hold the question. Default 32. */
  queryLength?: number;
  /** The archived blocks that stay on the backend. Default: twice `topBlocks`, or just those for 'tokens'. */
  hotBlocks?: number;
  /** What a hot block's score is multiplied by at each pass. Default 0.1. */
  scoreDecay?: number;
  /**
   * How a span is represented. 'infllm' has no spans, and uses the mean query. 'tokens' has none either, and keeps every
   * key of the retrieval heads. It is the default if the model has heads that copy and no option names heads or
   * concerns spans. Otherwise that is 'dynamic'.
   */
  index?: 'tokens' | 'dynamic' | 'equal' | 'mean' | 'infllm';
  /** The most spans in a block. Default 4. */
  spans?: number;
  /** The most index vectors in a block. Default 12, or 4 for 'infllm'. */
  vectors?: number;
  /** The neighbours that a span's attention is compared with. Default 'row'. */
  spanNeighbours?: 'row' | 'col' | 'rowcol';
  /** λ, for all layers or each: larger keeps fewer vectors. Default: 20 in the first eighth of the layers, then 3. */
  lambda?: number | readonly number[];
  /** θ, for all layers or each: the quantile of a block's attention that a span must exceed. Default 0.9. */
  quantile?: number | readonly number[];
  /** φ, for all layers or each: the intersection over union that two spans may have. Default 0.1. */
  overlap?: number | readonly number[];
  /** Whether decoding keeps the blocks that the last chunk retrieved. Default true, or false for 'infllm'. */
  persistent?: boolean;
  /** At most one for each layer, as `calibrateLtri` finds them. Default: none, so each layer searches with all, or for 'tokens' the heads that copy. */
  retrievalHeads?: readonly RetrievalHead[];
  /** Whether a retrieval head's choice is pooled with those of earlier layers. Default true. */
  voting?: boolean;
  /** A start and an end among the prompt's tokens. Their blocks are always retrieved, which bounds any search. */
  evidence?: readonly [number, number];
  /** Where tokens beyond the window appear: all at its edge, where they were, or with the retrieved blocks 'packed' in order behind it. Default 'window', or 'packed' for 'tokens'. */
  farPositions?: 'window' | 'original' | 'packed';
}

const byLayer = (max?: number) => {
  const wanted = `a number ${max ? `from 0 to ${max}` : 'of at least 0'}, or an array with one for each layer`;
  return v.union([between(0, max), v.array(between(0, max))], wanted);
};

export const ltriEntries = {
  window: v.optional(integer()),
  blockSize: v.optional(integer()),
  sinks: v.optional(integer(0)),
  topBlocks: v.optional(integer(0)),
  chunkSize: v.optional(integer()),
  queryLength: v.optional(integer(), 32),
  hotBlocks: v.optional(integer(0)),
  scoreDecay: v.optional(between(0, 1), 0.1),
  index: v.optional(oneOf(['tokens', 'dynamic', 'equal', 'mean', 'infllm'])),
  spans: v.optional(integer()),
  vectors: v.optional(integer()),
  spanNeighbours: v.optional(oneOf(['row', 'col', 'rowcol'])),
  lambda: v.optional(byLayer()),
  quantile: v.optional(byLayer(1)),
  overlap: v.optional(byLayer(1)),
  persistent: v.optional(flag()),
  retrievalHeads: v.optional(
    v.array(
      v.strictObject({ layer: integer(0), head: integer(0), score: positive() }),
      'an array of { layer, head, score }',
    ),
  ),
  voting: v.optional(flag(), true),
  evidence: v.optional(v.strictTuple([integer(0), integer()], 'a start and an end')),
  farPositions: v.optional(oneOf(['window', 'original', 'packed'])),
};

export type LtriOptions = Parsed<typeof ltriEntries>;
export type LtriSettings = ReturnType<typeof ltriSettings>;

const fail = refusal('ltri');

function checkModel(config: TransformerConfig): void {
  requireDense('ltri', config);
  if (config.positions !== 'rotary')
    fail('the model has learned positions, and only rotary ones can bring a retrieved block closer');
  if (config.slidingWindow) fail('the model has sliding-window layers, which cannot attend to a retrieved block');
  if (config.attention.some((layer) => layer.type === 'dense' && layer.window))
    fail("the model's attention has a window of its own. Remove it with withAttention('dense')");
  if (config.reversible) fail('the model is reversible, and its blocks cannot be run one at a time');
}

function checkHeads(given: readonly RetrievalHead[], { layers, heads }: TransformerConfig): void {
  for (const [i, { layer, head }] of given.entries()) {
    if (layer >= layers || head >= heads)
      fail(`"retrievalHeads" names head ${head} of layer ${layer}, but there are ${layers} layers of ${heads} heads`);
    if (given.findIndex((other) => other.layer === layer) < i)
      fail(`"retrievalHeads" has two heads in layer ${layer}. Keep the one with the higher score`);
  }
}

const spanOptions = ['spans', 'vectors', 'spanNeighbours', 'lambda', 'quantile', 'overlap'] as const;

/** Whether the retrieval heads, and perhaps the index with them, are left to be found. */
export function wantsHeads(options: LtriOptions): boolean {
  if (options.retrievalHeads?.length) return false;
  if (options.index) return options.index === 'tokens';
  return !options.retrievalHeads && spanOptions.every((name) => options[name] === undefined);
}

export const paperWindow = ({ maxLength }: TransformerConfig) => Math.min(4096, Math.ceil(maxLength / 2));

/** Checks the options against a model, and fills in those that depend on it. For a long model they are the paper's. */
export function ltriSettings(options: LtriOptions, config: TransformerConfig) {
  checkModel(config);
  const { index = 'dynamic', retrievalHeads = [], spanNeighbours = 'row' } = options;
  checkHeads(retrievalHeads, config);
  const [infllm, byToken] = [index === 'infllm', index === 'tokens'];
  const {
    window = byToken ? easyLength(config) : paperWindow(config),
    blockSize = Math.min(128, window, Math.max(16, Math.floor(window / 32))),
    sinks = blockSize,
    topBlocks = Math.min(16, Math.ceil(window / 2 / blockSize)),
    chunkSize = Math.min(512, window),
    hotBlocks = byToken ? topBlocks : 2 * topBlocks,
    vectors = infllm ? 4 : 12,
    lambda = Array.from({ length: config.layers }, (_, layer) => (8 * (layer + 1) <= config.layers ? 20 : 3)),
    persistent = !infllm,
    farPositions = byToken ? 'packed' : 'window',
    evidence,
  } = options;
  const spans = infllm ? 1 : (options.spans ?? 4);
  if (blockSize > window) fail(`"blockSize" must be at most "window" (${window}), but got ${blockSize}`);
  if (hotBlocks < topBlocks) fail(`"hotBlocks" must be at least "topBlocks" (${topBlocks}), but got ${hotBlocks}`);
  if (vectors < spans) fail(`"vectors" must be at least "spans" (${spans}), but got ${vectors}`);

  const evidenceBlocks: number[] = [];
  if (evidence) {
    const [start, end] = evidence;
    if (start >= end) fail(`"evidence" must start before it ends, but got ${start} and ${end}`);
    const [first, last] = [Math.max(start, sinks), end - 1].map((at) => Math.floor((at - sinks) / blockSize));
    if (last - first >= topBlocks)
      fail(`"evidence" covers ${last - first + 1} blocks, but "topBlocks" is ${topBlocks}. Raise it`);
    for (let block = first; block <= last; block++) evidenceBlocks.push(block);
  }

  const perLayer = (name: string, value: number | number[]): number[] => {
    if (typeof value === 'number') return new Array(config.layers).fill(value);
    if (value.length !== config.layers)
      fail(`"${name}" needs a value for each of the ${config.layers} layers, but got ${value.length}`);
    return value;
  };
  return {
    ...options,
    ...{ window, blockSize, sinks, topBlocks, chunkSize, hotBlocks, spans, vectors, persistent, evidenceBlocks },
    ...{ index, retrievalHeads, spanNeighbours, farPositions },
    lambda: perLayer('lambda', lambda),
    quantile: perLayer('quantile', options.quantile ?? 0.9),
    overlap: perLayer('overlap', options.overlap ?? 0.1),
  };
}
