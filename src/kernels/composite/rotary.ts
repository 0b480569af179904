import { Rotary } from '../definitions/rotary';
import * as tf from '../tf';
import { composite } from './register';

composite(Rotary, ({ x, cos, sin }, { inverse }) => {
  const [a, b] = tf.split(x, 2, 3);
  const c = tf.expandDims(cos, 1);
  const s = tf.expandDims(inverse ? tf.neg(sin) : sin, 1);
  return tf.concat([tf.sub(tf.mul(a, c), tf.mul(b, s)), tf.add(tf.mul(a, s), tf.mul(b, c))], 3);
});
