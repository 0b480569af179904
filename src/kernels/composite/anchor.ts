import { PeakedAttention } from '../definitions/anchor';
import { IndexedAttention, type IndexedAttrs, type IndexedInputs } from '../definitions/indexed-attention';
import * as tf from '../tf';
import { composite } from './register';

/** Scores multiplied by this have a log-sum-exp within ln(keys) of their maximum. A power of two rounds nothing. */
const sharpness = 2 ** 24;

/** A second, sharpened pass with values of width 1 finds the peaks. */
export function attendTwice(inputs: IndexedInputs, attrs: IndexedAttrs): tf.Tensor[] {
  const v = tf.fill([...inputs.v.shape.slice(0, 3), 1], 0);
  const bias = inputs.bias && tf.mul(inputs.bias, sharpness);
  const [, sharp] = IndexedAttention.run({ ...inputs, v, bias }, { ...attrs, scale: attrs.scale * sharpness });
  return [...IndexedAttention.run(inputs, attrs), tf.div(sharp, sharpness)];
}

composite(PeakedAttention, attendTwice);
