/**
 * A counter-based dropout mask that every backend computes alike. Stock ops have no dependable integer arithmetic, so
 * the strong hash runs on the host, once per row and once per column, giving three 11-bit numbers each. An element's
 * random value is the fractional part of (a·a' + b·b' + c + c') / 2048, which float32 holds exactly. Rates are
 * therefore rounded to a multiple of 1/2048, and the scale follows the rounded rate.
 */
import * as tf from '@tensorflow/tfjs';
import { mix32, randomBits } from '../../data/random';
import { Dropout, type DropoutAttrs } from '../definitions/dropout';
import { product } from './product';
import { composite } from './register';

const levels = 2048;

function draw(seed: number, counter: number): [number, number, number] {
  const bits = randomBits(seed, counter);
  return [bits % levels, (bits >>> 11) % levels, (mix32(bits) % levels) / levels];
}

/** [rows, columns]: 0 for a dropped element and 1 / (1 − rate) for a kept one. `rowId` gives each row's counter. */
export function dropoutFactors(
  rows: number,
  columns: number,
  { rate, seed }: DropoutAttrs,
  rowId = (i: number) => i,
): tf.Tensor {
  const left = new Float32Array(rows * 4);
  const right = new Float32Array(columns * 4);
  for (let i = 0; i < rows; i++) left.set([...draw(seed, rowId(i)), 1], i * 4);
  for (let j = 0; j < columns; j++) {
    const [first, second, offset] = draw(~seed, j);
    right.set([first / levels, second / levels, 1, offset], j * 4);
  }
  const threshold = Math.min(Math.round(rate * levels), levels - 1) / levels;
  const mixed = product(tf.tensor2d(left, [rows, 4]), tf.tensor2d(right, [columns, 4]), false, true);
  const kept = tf.greaterEqual(tf.sub(mixed, tf.floor(mixed)), threshold);
  return tf.mul(tf.cast(kept, 'float32'), 1 / (1 - threshold));
}

composite(Dropout, ({ x, residual }, attrs) => {
  const [rows, dim] = x.shape;
  const dropped = tf.mul(x, dropoutFactors(rows, dim, attrs));
  return residual ? tf.add(dropped, residual) : dropped;
});
