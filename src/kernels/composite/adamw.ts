import { AdamW } from '../definitions/adamw';
import * as tf from '../tf';
import { composite } from './register';

composite(AdamW, ({ value, gradient, mean, square, scale }, { beta1, beta2, epsilon, stepSize, kept }) => {
  const g = tf.mul(gradient, scale);
  const newMean = tf.add(tf.mul(mean, beta1), tf.mul(g, 1 - beta1));
  const newSquare = tf.add(tf.mul(square, beta2), tf.mul(tf.square(g), 1 - beta2));
  const newValue = tf.sub(tf.mul(value, kept), tf.div(tf.mul(newMean, stepSize), tf.add(tf.sqrt(newSquare), epsilon)));
  const apply = tf.greater(tf.mul(tf.ones(value.shape), scale), 0);
  return [tf.where(apply, newValue, value), tf.where(apply, newMean, mean), tf.where(apply, newSquare, square)];
});
