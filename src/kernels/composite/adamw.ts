import { AdamW, JoinFlat, SplitFlat, SumOfSquares } from '../definitions/adamw';
import * as tf from '../tf';
import { composite } from './register';

composite(AdamW, ({ value, gradient, mean, square, scale }, { beta1, beta2, epsilon, stepSize, kept }) => {
  const g = tf.mul(gradient, scale);
  const newMean = tf.add(tf.mul(mean, beta1), tf.mul(g, 1 - beta1));
  const newSquare = tf.add(tf.mul(square, beta2), tf.mul(tf.square(g), 1 - beta2));
  const newValue = tf.sub(tf.mul(value, kept), tf.div(tf.mul(newMean, stepSize), tf.add(tf.sqrt(newSquare), epsilon)));
  const apply = tf.greater(tf.add(tf.zerosLike(value), scale), 0);
  return [tf.where(apply, newValue, value), tf.where(apply, newMean, mean), tf.where(apply, newSquare, square)];
});

composite(SumOfSquares, ({ x }) => tf.sum<tf.Scalar>(tf.square(x)));

composite(JoinFlat, (parts) => tf.concat(Object.values(parts).map((x) => (x.rank === 1 ? x : tf.reshape(x, [-1])))));

composite(SplitFlat, ({ flat }, { shapes }) =>
  tf
    .split(flat, shapes.map(tf.util.sizeFromShape))
    .map((part, i) => (shapes[i].length === 1 ? part : tf.reshape(part, shapes[i]))),
);
