/** The losses for predicting an item from a state. Each gives a sum over rows. */

import type { Random } from '../../data/random';
import * as tf from '../../kernels/tf';
import { linearCrossEntropy } from '../../ops/cross-entropy';
import { gatherDot, gatherRows } from '../../ops/rows';
import type { RowReader } from '../touched-rows';
import type { PopularItems } from './negatives';

export const itemLossNames = ['cross-entropy', 'sampled-softmax', 'gbce', 'binary'] as const;
export type ItemLossName = (typeof itemLossNames)[number];

export interface ItemLossSettings {
  loss: ItemLossName;
  negatives?: number;
  /** gBCE's t */
  calibration: number;
  /** Where negatives come from, if they are not uniform. */
  popular?: PopularItems;
  /** Whether scores are corrected for how often `popular` draws their items. Default true. */
  logQ?: boolean;
}

export interface ItemBatch {
  /** [rows, dim] */
  states: tf.Tensor2D;
  /** [items, dim]. The sampled losses allow further rows. */
  items: tf.Tensor;
  itemCount: number;
  /** How the sampled losses read `items`. */
  read: RowReader;
  targets: Int32Array;
  /** All the training items of the user behind a row. */
  historyOf(row: number): Int32Array;
  random: Random;
  /** The rows of the batch that other ranks run before these, and whose negatives `random` gives first. */
  earlier?(): Rows;
}

type Rows = Pick<ItemBatch, 'targets' | 'historyOf'>;

const defaultNegatives = { 'sampled-softmax': 1024, gbce: 256, binary: 1 };

export function itemLoss(batch: ItemBatch, settings: ItemLossSettings): tf.Scalar {
  const { loss, negatives, calibration } = settings;
  if (loss === 'cross-entropy')
    return linearCrossEntropy({ x: batch.states, weight: batch.items, targets: tf.tensor1d(batch.targets, 'int32') })
      .sum;
  const count = negatives ?? defaultNegatives[loss];
  if (loss === 'sampled-softmax') return sampledSoftmax(batch, count, settings);
  if (loss === 'binary') return binary(batch, count, 1, true, settings);
  // Petrov and Macdonald, "gSASRec" (2023): raising the positive's probability to the power β undoes the
  // overconfidence that comes from sampling only a share α of the negatives.
  const alpha = Math.min(1, count / (batch.itemCount - 1));
  return tf.div(binary(batch, count, alpha * (calibration * (1 - 1 / alpha) + 1 / alpha), false, settings), count + 1);
}

/**
 * Softmax over the target and negatives that the batch shares. Unless those are uniform, each score loses the log of its
 * item's chance to be among them (Bengio and Senécal, 2008), without which popular items would end up too low.
 */
function sampledSoftmax(
  { states, items, itemCount, read, targets, random }: ItemBatch,
  count: number,
  { popular, logQ = true }: ItemLossSettings,
): tf.Scalar {
  const sampled = popular
    ? Int32Array.from(new Set(Array.from({ length: count }, () => popular.draw(random))))
    : random.distinct(count, itemCount);
  const column = new Map(Array.from(sampled, (item, i) => [item, i]));
  const [wanted, others] = [read(items, targets), read(items, sampled)];
  const own = tf.reshape(gatherDot(states, wanted.table, tf.tensor2d(wanted.ids, [targets.length, 1], 'int32')), [-1]);
  const clashes = tf.tensor1d(
    targets.map((item) => column.get(item) ?? -1),
    'int32',
  );
  const inputs = { x: states, weight: gatherRows(others.table, others.ids), targets: clashes, own };
  if (!popular || !logQ) return linearCrossEntropy(inputs).sum;
  const correction = (ids: Int32Array) => tf.tensor1d(Float32Array.from(ids, (item) => -popular.logAmong(item, count)));
  return linearCrossEntropy({ ...inputs, bias: correction(sampled), own: tf.add(own, correction(targets)) }).sum;
}

/**
 * [rows · (count + 1)]: each row's target and then its negatives.
 * @param unseen Whether negatives avoid all of the user's items, as in SASRec, or only the target.
 */
function drawNegatives(
  { targets, historyOf }: Rows,
  { itemCount: size, random }: ItemBatch,
  count: number,
  unseen: boolean,
  popular?: PopularItems,
): Int32Array {
  const draw = () => popular?.draw(random) ?? random.below(size);
  const ids = new Int32Array(targets.length * (count + 1));
  let history: Int32Array | undefined;
  let seen = new Set<number>();
  targets.forEach((target, row) => {
    if (unseen && historyOf(row) !== history) {
      history = historyOf(row);
      seen = new Set(history);
      if (seen.size === size) seen.clear();
    }
    ids[row * (count + 1)] = target;
    for (let j = 1; j <= count; j++) {
      let item = draw();
      while (item === target || (unseen && seen.has(item))) item = draw();
      ids[row * (count + 1) + j] = item;
    }
  });
  return ids;
}

/** −β log σ(target) − Σ log(1 − σ(negative)), with negatives drawn for each row. */
function binary(
  batch: ItemBatch,
  count: number,
  beta: number,
  unseen: boolean,
  { popular, logQ = true }: ItemLossSettings,
): tf.Scalar {
  const { states, items, read, targets, earlier } = batch;
  if (earlier) drawNegatives(earlier(), batch, count, unseen, popular);
  const ids = drawNegatives(batch, batch, count, unseen, popular);
  // A model that knows nothing does best with the logit log(β / count) everywhere. Left to learn that offset, it pushes
  // all embeddings one way, which drowns what tells items apart at the input and stalls training at popularity.
  const picked = read(items, ids);
  const scores = gatherDot(states, picked.table, tf.tensor2d(picked.ids, [targets.length, count + 1], 'int32'));
  const offset = Math.log(beta / count);
  const corrected =
    popular && logQ && Float32Array.from(ids, (item) => offset - Math.log(batch.itemCount * popular.chance(item)));
  const logits = tf.add(scores, corrected ? tf.tensor2d(corrected, scores.shape) : offset);
  const perColumn = (first: number) => tf.tensor1d(new Float32Array(count + 1).fill(1).fill(first, 0, 1));
  return tf.sum(tf.mul(tf.softplus(tf.mul(logits, perColumn(-1))), perColumn(beta)));
}
