/**
 * A counter-based dropout mask that every backend computes alike. Stock ops have no dependable integer arithmetic, so
 * the strong hash runs on the host, once per row and once per column, giving three 11-bit numbers each. An element's
 * random value is the fractional part of (a·a' + b·b' + c + c') / 2048, which float32 holds exactly. Rates are
 * therefore rounded to a multiple of 1/2048, and the scale follows the rounded rate.
 */

import { mix32, randomBits } from '../../data/random';
import { Dropout, type DropoutAttrs } from '../definitions/dropout';
import * as tf from '../tf';
import { product } from './product';
import { composite } from './register';

const levels = 2048;

function draw(seed: number, counter: number): [number, number, number] {
  const bits = randomBits(seed, counter);
  return [bits % levels, (bits >>> 11) % levels, (mix32(bits) % levels) / levels];
}

/** [rows, 4]. `rowId` gives each row's counter. */
export function rowKeys(rows: number, seed: number, rowId = (i: number) => i): tf.Tensor {
  const keys = new Float32Array(rows * 4);
  for (let i = 0; i < rows; i++) keys.set([...draw(seed, rowId(i)), 1], i * 4);
  return tf.tensor2d(keys, [rows, 4]);
}

/** [columns, 4], laid out so that its product with a row's key is the element's random value. */
export function columnKeys(columns: number, seed: number): tf.Tensor {
  const keys = new Float32Array(columns * 4);
  for (let j = 0; j < columns; j++) {
    const [first, second, offset] = draw(~seed, j);
    keys.set([first / levels, second / levels, 1, offset], j * 4);
  }
  return tf.tensor2d(keys, [columns, 4]);
}

/** [rows, columns], or a batch of them: 0 for a dropped element and 1 / (1 − rate) for a kept one. */
export function factorsOfKeys(rows: tf.Tensor, columns: tf.Tensor, rate: number): tf.Tensor {
  const threshold = Math.min(Math.round(rate * levels), levels - 1) / levels;
  const mixed = product(rows, columns, false, true);
  const kept = tf.greaterEqual(tf.sub(mixed, tf.floor(mixed)), threshold);
  return tf.mul(tf.cast(kept, 'float32'), 1 / (1 - threshold));
}

export function dropoutFactors(
  rows: number,
  columns: number,
  { rate, seed }: DropoutAttrs,
  rowId?: (i: number) => number,
): tf.Tensor {
  return factorsOfKeys(rowKeys(rows, seed, rowId), columnKeys(columns, seed), rate);
}

composite(Dropout, ({ x, residual }, attrs) => {
  const [rows, dim] = x.shape;
  const dropped = tf.mul(x, dropoutFactors(rows, dim, attrs));
  return residual ? tf.add(dropped, residual) : dropped;
});
