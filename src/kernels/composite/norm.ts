import { Norm, type NormAttrs, NormGrad } from '../definitions/norm';
import * as tf from '../tf';
import { composite } from './register';

const rowMean = (x: tf.Tensor) => tf.mean(x, 1, true);

function normalise(x: tf.Tensor, { epsilon, center }: NormAttrs) {
  const deviation = center ? tf.sub(x, rowMean(x)) : x;
  const factor = tf.rsqrt(tf.add(rowMean(tf.square(deviation)), epsilon));
  return { unit: tf.mul(deviation, factor), factor };
}

composite(Norm, ({ x, gain, bias }, attrs) => {
  const y = tf.mul(normalise(x, attrs).unit, gain);
  return bias ? tf.add(y, bias) : y;
});

composite(NormGrad, ({ x, gain, dOut }, attrs) => {
  const { unit, factor } = normalise(x, attrs);
  const dUnit = tf.mul(dOut, gain);
  const across = tf.sub(dUnit, tf.mul(unit, rowMean(tf.mul(dUnit, unit))));
  const dx = tf.mul(factor, attrs.center ? tf.sub(across, rowMean(dUnit)) : across);
  return [dx, tf.sum(tf.mul(dOut, unit), 0), tf.sum(dOut, 0)];
});
