import { LinearCrossEntropy } from '../definitions/cross-entropy';
import { Linear } from '../definitions/linear';
import * as tf from '../tf';
import { product } from './product';
import { composite, overTiles, tileRows } from './register';

composite(LinearCrossEntropy, ({ x, weight, bias, targets, own }, { gradients, frozenWeight }) => {
  const [classes] = weight.shape;
  const { joined, summed } = overTiles({ rows: x.shape[0], step: tileRows(classes), axis: 0 }, (start, size) => {
    const rows = tf.slice(x, start, size);
    const hot = tf.cast(
      tf.equal(tf.expandDims(tf.slice(targets, start, size), 1), tf.range(0, classes, 1, 'int32')),
      'float32',
    );
    const raw = Linear.run({ x: rows, weight, bias }, {});
    // With `own`, the target is one more column, and a negative that equals it is pushed out of the softmax.
    const ownLogit = own && tf.expandDims(tf.slice(own, start, size), 1);
    const logits = ownLogit ? tf.concat([tf.sub(raw, tf.mul(hot, 1e30)), ownLogit], 1) : raw;
    const wanted = ownLogit ? tf.concat([tf.zerosLike(hot), tf.onesLike(ownLogit)], 1) : hot;

    const shifted = tf.sub(logits, tf.max(logits, 1, true));
    const logProbabilities = tf.sub(shifted, tf.log(tf.sum(tf.exp(shifted), 1, true)));
    const losses = tf.neg(tf.sum(tf.mul(wanted, logProbabilities), 1));
    if (!gradients) return { joined: [losses], summed: [] };

    const dAll = tf.sub(tf.mul(tf.exp(logProbabilities), tf.sum(wanted, 1, true)), wanted);
    const dLogits = tf.slice(dAll, [0, 0], [-1, classes]);
    return {
      joined: [losses, product(dLogits, weight), ...(own ? [tf.squeeze(tf.slice(dAll, [0, classes]), [1])] : [])],
      summed: [...(frozenWeight ? [] : [product(dLogits, rows, true)]), ...(bias ? [tf.sum(dLogits, 0)] : [])],
    };
  });
  const [losses, dx, ...dOwn] = joined;
  return [tf.sum(losses), losses, ...(gradients ? [dx, ...summed, ...dOwn] : [])];
});
