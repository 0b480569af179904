import { GroupScores, hidden, RunsAbove } from '../definitions/group-scores';
import * as tf from '../tf';
import { product } from './product';
import { composite, overTiles, tiling } from './register';

composite(GroupScores, ({ q, k, bias }, { size, scale, soft, reach, advance }) => {
  const [[batch, heads, queries, dim], [, keyHeads, keys]] = [q.shape, k.shape];
  const step = Math.max(1, Math.floor(tiling.elements / (batch * heads * size * keys)));
  const { joined } = overTiles({ rows: queries / size, step, axis: 2 }, (first, groups) => {
    const [own, shifts] = [q, bias].map((x) => tf.slice(x, [0, 0, first * size], [-1, -1, groups * size]));
    const [left, right] = [own, k].map((x) => tf.reshape(x, [batch * keyHeads, -1, dim]));
    const products = tf.reshape(product(tf.mul(left, scale), right, false, true), [-1, size, keys]);
    const scores = tf.add(products, tf.reshape(shifts, [-1, size, 1]));
    const peaks = tf.max(scores, 1, true);
    const pooled = soft ? tf.add(peaks, tf.log(tf.sum(tf.exp(tf.sub(scores, peaks)), 1, true))) : peaks;
    const limits = tf.add(tf.mul(tf.expandDims(tf.range(first, first + groups), 1), advance), reach);
    const beyond = tf.cast(tf.greaterEqual(tf.range(0, keys), limits), 'float32');
    return { joined: [tf.add(tf.reshape(pooled, [batch, heads, groups, keys]), tf.mul(beyond, hidden))], summed: [] };
  });
  return tf.maximum(joined[0], hidden);
});

composite(RunsAbove, ({ x }, { least, size }) => {
  const [rows, n] = x.shape;
  const starts = tf.tile(tf.expandDims(tf.range(0, n * size, size), 0), [rows, 1]);
  const lengths = tf.mul(tf.cast(tf.greaterEqual(x, least), 'float32'), size);
  return tf.cast(tf.stack([starts, lengths], 2), 'int32');
});
