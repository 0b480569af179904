/** How SASRec and BERT4Rec turn users' sequences into a loss. */

import { basketEnd, basketStart } from '../../data/interactions/baskets';
import type { Random } from '../../data/random';
import * as tf from '../../kernels/tf';
import type { SequentialRecommender } from '../../models/sequential-recommender';
import { gatherRows } from '../../ops/rows';
import type { BatchLoss } from '../objective';
import { type Share, takeShare, wholeBatch } from '../ranks/share';
import { type RowReader, wholeTable } from '../touched-rows';
import { type ItemLossSettings, itemLoss } from './item-losses';
import { type Example, statesWithTargets, targetRows, tokensIn } from './tokens';

export interface NextItemSettings extends ItemLossSettings {
  /** Which stretch of a sequence that is longer than the model reads. */
  crop: 'latest' | 'random';
  /** BERT4Rec only: the share of items masked. */
  maskRate?: number;
  /** BERT4Rec only: the share of sequences that have their last item masked too, as at prediction time. */
  lastItemRate?: number;
}

/** Where the stretch of `length` that an epoch trains on begins, among `total` items. */
function cropStart(total: number, length: number, settings: NextItemSettings, random: Random): number {
  const spare = Math.max(0, total - length);
  return settings.crop === 'random' ? random.below(spare + 1) : spare;
}

function crop(sequence: Int32Array, length: number, settings: NextItemSettings, random: Random): Int32Array {
  const start = cropStart(sequence.length, length, settings, random);
  return sequence.subarray(start, start + length);
}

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
): Example {
  const { maxLength } = body.config;
  const lastBasket = basketStart(times, times.length - 1);
  // A long last basket must leave room for something to predict it from.
  const total = causal ? lastBasket : Math.min(times.length, lastBasket + Math.ceil(maxLength / 4));
  const from = cropStart(total, maxLength, settings, random);
  const to = Math.min(total, from + maxLength);
  const [input, targets] = [new Int32Array(to - from), new Int32Array(to - from).fill(-1)];
  const { maskRate = 0, lastItemRate = 0 } = settings;
  for (let start = basketStart(times, from), end = start; start < to; start = end) {
    end = basketEnd(times, start);
    const order = random.permutation(end - start);
    const nextSize = causal ? basketEnd(times, end) - end : 0;
    const forced = () => end >= to && (random.uniform() < lastItemRate || targets.every((target) => target < 0));
    const hidden = !causal && (random.uniform() < maskRate || forced());
    for (let i = Math.max(start, from); i < Math.min(end, to); i++) {
      const item = sequence[start + order[i - start]];
      input[i - from] = hidden ? maskToken : item;
      if (causal) targets[i - from] = sequence[end + random.below(nextSize)];
      else if (hidden) targets[i - from] = item;
    }
  }
  return { input, targets };
}

/**
 * Every sequence must have at least two items, or two baskets.
 * @param sparse Reads the embeddings, if they are to get a sparse gradient.
 * @param times The times of each sequence's items, if those that share one are a basket.
 */
export function nextItemLoss(
  network: SequentialRecommender,
  sequences: Int32Array[],
  settings: NextItemSettings,
  random: Random,
  sparse?: RowReader,
  share: Share = wholeBatch,
  times?: Float64Array[],
): BatchLoss {
  const { maxLength } = network.body.config;
  const examples = sequences.map((sequence, user): Example => {
    if (times) return basketExample(network, sequence, times[user], settings, random);
    if (!network.causal)
      return masked(crop(sequence, maxLength, settings, random), network.maskToken, settings, random);
    const items = crop(sequence, maxLength + 1, settings, random);
    return { input: items.subarray(0, -1), targets: items.subarray(1) };
  });
  const own = takeShare(examples, tokensIn, { share, random }, network.body.config);
  const penalties: tf.Scalar[] = [];
  const table = network.body.tokenTable();
  const read = sparse ?? wholeTable;
  const lookUp = (tokens: tf.Tensor, ids: Int32Array) => {
    const some = read(tokens, ids);
    return gatherRows(some.table, some.ids);
  };
  const pass = { random: own.random, penalties, table, lookUp };
  const { states, targets, owners } = statesWithTargets(network.body, own.examples, pass);
  const earlier = () => {
    const rows = targetRows(examples.slice(0, own.start));
    return { targets: rows.targets, historyOf: (row: number) => sequences[rows.owners[row]] };
  };
  const batch = {
    states,
    items: sparse ? network.body.tokens : network.itemVectors(table),
    itemCount: network.itemCount,
    read,
    targets,
    historyOf: (row: number) => sequences[own.start + owners[row]],
    random: own.random,
    earlier: own.random === random ? earlier : undefined,
  };
  return { sum: tf.addN([itemLoss(batch, settings), ...penalties]), count: targets.length };
}
