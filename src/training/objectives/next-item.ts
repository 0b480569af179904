/** How SASRec and BERT4Rec turn users' sequences into a loss. */

import { basketEnd, basketStart } from '../../data/interactions/baskets';
import type { Details } from '../../data/interactions/details';
import { type Random, randomBits } from '../../data/random';
import * as tf from '../../kernels/tf';
import type { Stretch } from '../../models/event-signals';
import type { SequentialRecommender } from '../../models/sequential-recommender';
import { gatherRows } from '../../ops/rows';
import type { BatchLoss } from '../objective';
import { type Share, takeShare, wholeBatch } from '../ranks/share';
import { distinct, type RowReader, wholeTable } from '../touched-rows';
import { type ItemLossSettings, itemLoss } from './item-losses';
import { type Example, statesWithTargets, targetRows, tokensIn } from './tokens';

export interface NextItemSettings extends ItemLossSettings {
  /** Which stretch of a sequence that is longer than the model reads. */
  crop: 'latest' | 'random' | 'all';
  /** With features: the share of items that a step reads without their own embeddings. */
  idDropout?: number;
  /** BERT4Rec only: the share of items masked. */
  maskRate?: number;
  /** BERT4Rec only: the share of sequences that have their last item masked too, as at prediction time. */
  lastItemRate?: number;
}

/** How many stretches of a history an epoch trains on. */
export const piecesIn = (total: number, length: number, { crop }: Pick<NextItemSettings, 'crop'>) =>
  crop === 'all' ? Math.ceil(total / length) : 1;

/**
 * Where a stretch of at most `length` begins and ends, among `total` places. Pieces are cut at a random phase, so each
 * place is in one of them on average, with more or less before it.
 */
export function stretchOf(total: number, length: number, settings: NextItemSettings, random: Random, piece = 0) {
  const spare = Math.max(0, total - length);
  if (settings.crop !== 'all') {
    const from = settings.crop === 'random' ? random.below(spare + 1) : spare;
    return [from, Math.min(total, from + length)];
  }
  const pieces = piecesIn(total, length, settings);
  const from = (piece % pieces) * length - random.below(pieces * length - total + 1);
  return [Math.max(0, from), Math.min(total, from + length)];
}

type ItemExample = Example & Stretch;

function masked(
  items: Int32Array,
  maskToken: number,
  { maskRate = 0, lastItemRate = 0 }: NextItemSettings,
  random: Random,
): Example {
  const targets = items.map((item) => (random.uniform() < maskRate ? item : -1));
  const last = items.length - 1;
  if (random.uniform() < lastItemRate || targets.every((target) => target < 0)) targets[last] = items[last];
  return { input: items.map((item, i) => (targets[i] < 0 ? item : maskToken)), targets };
}

/**
 * An example in which no target sees an item of its own basket. Baskets are shuffled anew each time. A causal model
 * predicts a random item of the next basket from every place, and a bidirectional one has whole baskets masked.
 */
export function basketExample(
  { causal, maskToken, body }: SequentialRecommender,
  sequence: Int32Array,
  times: Float64Array,
  settings: NextItemSettings,
  random: Random,
  piece = 0,
): ItemExample {
  const { maxLength } = body.config;
  const lastBasket = basketStart(times, times.length - 1);
  // A long last basket must leave room for something to predict it from.
  const total = causal ? lastBasket : Math.min(times.length, lastBasket + Math.ceil(maxLength / 4));
  const [from, to] = stretchOf(total, maxLength, settings, random, piece);
  const places = new Int32Array(to - from);
  const [input, targets] = [new Int32Array(to - from), new Int32Array(to - from).fill(-1)];
  const { maskRate = 0, lastItemRate = 0 } = settings;
  for (let start = basketStart(times, from), end = start; start < to; start = end) {
    end = basketEnd(times, start);
    const order = random.permutation(end - start);
    const nextSize = causal ? basketEnd(times, end) - end : 0;
    const forced = () => end >= to && (random.uniform() < lastItemRate || targets.every((target) => target < 0));
    const hidden = !causal && (random.uniform() < maskRate || forced());
    for (let i = Math.max(start, from); i < Math.min(end, to); i++) {
      places[i - from] = start + order[i - start];
      const item = sequence[places[i - from]];
      input[i - from] = hidden ? maskToken : item;
      if (causal) targets[i - from] = sequence[end + random.below(nextSize)];
      else if (hidden) targets[i - from] = item;
    }
  }
  return { input, targets, start: from, places };
}

function plainExample(
  { causal, maskToken, body }: SequentialRecommender,
  sequence: Int32Array,
  settings: NextItemSettings,
  random: Random,
  piece = 0,
): ItemExample {
  const [start, end] = stretchOf(sequence.length - Number(causal), body.config.maxLength, settings, random, piece);
  const input = sequence.subarray(start, end);
  return {
    start,
    ...(causal
      ? { input, targets: sequence.subarray(start + 1, end + 1) }
      : masked(input, maskToken, settings, random)),
  };
}

/** `read`, with the items' features added to their rows. */
function withFeatures(
  { features }: SequentialRecommender,
  read: RowReader,
  { idDropout = 0 }: NextItemSettings,
  random: Random,
): RowReader {
  if (!features) return read;
  const seed = random.bits();
  const isDropped = (item: number) => randomBits(seed, item) < idDropout * 2 ** 32;
  return (table, ids) => {
    const { unique, places } = distinct(ids);
    const own = read(table, unique);
    return { table: features.vectors(gatherRows(own.table, own.ids), unique, isDropped), ids: places };
  };
}

/** What is known of each sequence of a batch besides its items. */
export interface SequenceNotes {
  /** The times of its items, if those that share one are a basket. */
  baskets?: Float64Array[];
  /** Which of its stretches to take. */
  pieces?: ArrayLike<number>;
  details?: Details[];
}

/**
 * Every sequence must have at least two items, or two baskets.
 * @param sparse Reads the embeddings, if they are to get a sparse gradient.
 */
export function nextItemLoss(
  network: SequentialRecommender,
  sequences: Int32Array[],
  settings: NextItemSettings,
  random: Random,
  sparse?: RowReader,
  share: Share = wholeBatch,
  { baskets, pieces, details }: SequenceNotes = {},
): BatchLoss {
  const examples = sequences.map((sequence, i): ItemExample => {
    const example = baskets
      ? basketExample(network, sequence, baskets[i], settings, random, pieces?.[i])
      : plainExample(network, sequence, settings, random, pieces?.[i]);
    return network.signals ? { ...example, details: details?.[i], seed: random.bits() } : example;
  });
  const read = withFeatures(network, sparse ?? wholeTable, settings, random);
  const own = takeShare(examples, tokensIn, { share, random }, network.body.config);
  const penalties: tf.Scalar[] = [];
  const table = network.body.tokenTable();
  const lookUp = (tokens: tf.Tensor, ids: Int32Array) => {
    const some = read(tokens, ids);
    return gatherRows(some.table, some.ids);
  };
  const pass = {
    random: own.random,
    penalties,
    table,
    lookUp,
    ...network.signals?.inputs(own.examples, Boolean(baskets)),
  };
  const { states, targets, owners } = statesWithTargets(network.body, own.examples, pass);
  const earlier = () => {
    const rows = targetRows(examples.slice(0, own.start));
    return { targets: rows.targets, historyOf: (row: number) => sequences[rows.owners[row]] };
  };
  const items = () => {
    const { tokens } = network.body;
    if (!network.features) return sparse ? tokens : network.itemVectors(table);
    return settings.loss === 'cross-entropy'
      ? read(
          tokens,
          new Int32Array(network.itemCount).map((_, item) => item),
        ).table
      : tokens;
  };
  const batch = {
    states,
    items: items(),
    itemCount: network.itemCount,
    read,
    targets,
    historyOf: (row: number) => sequences[own.start + owners[row]],
    random: own.random,
    earlier: own.random === random ? earlier : undefined,
  };
  return { sum: tf.addN([itemLoss(batch, settings), ...penalties]), count: targets.length };
}
