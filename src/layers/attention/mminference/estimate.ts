/** The estimate Â, the attention of a few last queries, and what the patterns read from it. */

import { product } from '../../../kernels/composite/product';
import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';
import { quotient, sumAlong, topK } from '../../../ops/selection';
import { asIndices, isBelow, only } from './sweep';

/** Â is summed along its diagonals in strips of this many keys. */
const strip = 16;

/** A power of two, so that whole numbers times it stay exact, and beyond any score. */
const vast = 2 ** 60;

export interface Probe {
  /** [batch, queries, dim] */
  q: tf.Tensor;
  /** [batch, keys, dim] */
  k: tf.Tensor;
  /** [batch, queries]: the last key that is not after each query, or -1 where a sequence has too few queries */
  places: tf.Tensor;
  /** [batch, queries or 1]: how many keys, from the first, each query sees */
  reach: tf.Tensor;
}

/** x [batch, n, ...] with `count` entries along its second axis, cut or filled with zeros at the end. */
export function fitted(x: tf.Tensor, count: number): tf.Tensor {
  const [batch, n, ...rest] = x.shape;
  if (count === n) return x;
  return count < n ? tf.slice(x, [0, 0], [batch, count]) : tf.concat([x, tf.fill([batch, count - n, ...rest], 0)], 1);
}

/** Constant [strip², 2 · strip]: sends a query's and a key's offsets in their strips to their difference, plus `strip`. */
const differences = Float32Array.from({ length: 2 * strip ** 3 }, (_, i) => {
  const pair = Math.floor(i / (2 * strip));
  return Number(i % (2 * strip) === Math.floor(pair / strip) - (pair % strip) + strip);
});

export class Estimate {
  /** The keys that it covers, in whole strips. */
  readonly width: number;
  /** [batch, queries, width] */
  private readonly weights: tf.Tensor;
  private readonly places: tf.Tensor;
  /** [batch, queries] */
  private readonly real: tf.Tensor;
  /** [batch, 1] */
  private readonly count: tf.Tensor;

  constructor({ q, k, places, reach }: Probe) {
    const [, keys, dim] = k.shape;
    this.width = Math.ceil(keys / strip) * strip;
    this.places = places;
    this.real = isBelow(-1, places);
    this.count = tf.maximum(tf.sum(this.real, 1, true), 1);
    this.weights = tf.tidy(() => {
      const scores = product(tf.mul(q, dim ** -0.5), fitted(k, this.width), false, true);
      const ceiling = tf.sub(tf.expandDims(tf.mul(tf.sub(reach, 0.5), vast), 2), tf.mul(tf.range(0, this.width), vast));
      return tf.softmax(tf.minimum(scores, ceiling));
    });
  }

  /** [batch, width]: each key's share of the mass. */
  columns(): tf.Tensor {
    const sums = product(tf.expandDims(this.real, 1), this.weights);
    return tf.div(tf.reshape(sums, [-1, this.width]), this.count);
  }

  /**
   * [batch, lead + width]: each diagonal's share of the mass. Entry `lead + d` is for the keys d places before their
   * query, and `lead` is 0 or `width`.
   *
   * A modality's last queries need not be neighbours, so each row has a shift of its own. Whole strips are moved by one
   * scatter, and a small product does the rest.
   */
  diagonals(lead: number): tf.Tensor {
    const [batch] = this.places.shape;
    const [strips, count] = [this.width / strip, (lead + this.width) / strip];
    const own = quotient(this.places, strip);
    const offsets = tf.expandDims(tf.sub(this.places, tf.mul(own, strip)), 2);
    const apart = tf.sub(tf.expandDims(tf.add(own, lead / strip), 2), tf.range(0, strips));
    const ids = only(tf.maximum(tf.add(tf.mul(apart, strip), offsets), -1), tf.expandDims(this.real, 2));
    const rows = tf.reshape(this.weights, [batch, -1, strip]);
    const sums = sumAlong(rows, asIndices(tf.reshape(ids, [batch, -1])), (count + 1) * strip);
    const table = tf.tensor2d(differences, [strip * strip, 2 * strip]);
    const spread = tf.reshape(product(tf.reshape(sums, [-1, strip * strip]), table), [batch, count + 1, 2 * strip]);
    const half = (row: number, column: number) => tf.slice(spread, [0, row, column], [batch, count, strip]);
    return tf.div(tf.reshape(tf.add(half(0, strip), half(1, 0)), [batch, -1]), this.count);
  }
}

/** [batch, the sum of the strides]: mass [batch, n] folded by each stride in turn, less the share of lines taken. */
export function lineScores(mass: tf.Tensor, strides: readonly number[]): tf.Tensor {
  const [batch, n] = mass.shape;
  const padded = fitted(mass, n + strides[strides.length - 1]);
  const fold = (stride: number) =>
    tf.sub(tf.sum(tf.reshape(fitted(padded, Math.ceil(n / stride) * stride), [batch, -1, stride]), 1), 1 / stride);
  return tf.concat(
    strides.map((stride) => tf.tidy(() => fold(stride))),
    1,
  );
}

/**
 * Algorithm 1's search: the stride and the phase, [batch, 1] each, whose lines hold the most mass beyond their share.
 * Ties go to the smaller stride.
 * @param through Allows only the lines that pass through this entry.
 */
export function bestLines(mass: tf.Tensor, strides: readonly number[], through?: number): tf.Tensor[] {
  const total = strides.reduce((a, b) => a + b);
  const [lines, barred] = [new Float32Array(2 * total), new Float32Array(total)];
  let at = 0;
  for (const stride of strides) {
    for (let phase = 0; phase < stride; phase++, at++) {
      lines[2 * at] = stride;
      lines[2 * at + 1] = phase;
      if (through !== undefined && phase !== through % stride) barred[at] = 2;
    }
  }
  const best = topK(tf.sub(lineScores(mass, strides), tf.tensor1d(barred)), 1);
  const chosen = gatherRows(tf.tensor2d(lines, [total, 2]), tf.reshape(best, [-1]));
  return [0, 1].map((column) => tf.slice(chosen, [0, column], [-1, 1]));
}
