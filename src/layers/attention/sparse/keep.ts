/** Rules that turn scores [..., n] into masks. Scores are logarithms, and `hidden` for what is no candidate. */

import { FlatIndices } from '../../../kernels/definitions/selection';
import * as tf from '../../../kernels/tf';
import { scatterRows } from '../../../ops/rows';
import { takeAlong, topK } from '../../../ops/selection';
import { atLeast } from './blocks';

const widthOf = (x: tf.Tensor) => x.shape[x.rank - 1];

/** A mask shaped like `scores`, from one [..., ranks] over the entries that `order` lists. */
function unsorted(scores: tf.Tensor, order: tf.Tensor, kept: tf.Tensor): tf.Tensor {
  const ids = FlatIndices.run({ ids: tf.reshape(order, [-1, widthOf(order)]) }, { n: widthOf(scores) });
  const marks = tf.reshape(tf.broadcastTo(kept, order.shape), [-1, 1]);
  return tf.reshape(scatterRows(marks, tf.reshape(ids, [-1]), scores.size), scores.shape);
}

/** The best `most` of each row, or the best `counts` [..., 1] if those are fewer. Ties go to the lower index. */
export function keepBest(scores: tf.Tensor, most: number, counts: tf.Tensor = tf.scalar(most)): tf.Tensor {
  const ranks = Math.max(1, Math.min(most, widthOf(scores)));
  return unsorted(scores, topK(scores, ranks), atLeast(counts, tf.range(1, ranks + 1)));
}

/** The fewest entries of each row that hold `mass` of its softmax. */
export function keepMass(scores: tf.Tensor, mass: number): tf.Tensor {
  const order = topK(scores, widthOf(scores));
  // Summed from the smallest up, so that a mass of 1 keeps everything despite rounding.
  const rest = tf.cumsum(tf.softmax(takeAlong(scores, order)), scores.rank - 1, false, true);
  return unsorted(scores, order, atLeast(rest, tf.scalar(1 - mass)));
}

/** The entries within `gap` of their row's best. */
export function keepNear(scores: tf.Tensor, gap: number): tf.Tensor {
  return atLeast(scores, tf.sub(tf.max(scores, scores.rank - 1, true), gap));
}
