/** How SASRec and BERT4Rec turn users' sequences into a loss. */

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

function crop(sequence: Int32Array, length: number, settings: NextItemSettings, random: Random): Int32Array {
  const spare = Math.max(0, sequence.length - length);
  const start = settings.crop === 'random' ? random.below(spare + 1) : spare;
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
 * Every sequence must have at least two items.
 * @param sparse Reads the embeddings, if they are to get a sparse gradient.
 */
export function nextItemLoss(
  network: SequentialRecommender,
  sequences: Int32Array[],
  settings: NextItemSettings,
  random: Random,
  sparse?: RowReader,
  share: Share = wholeBatch,
): BatchLoss {
  const { maxLength } = network.body.config;
  const examples = sequences.map((sequence): Example => {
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
