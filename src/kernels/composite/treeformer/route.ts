/** Routing through decision trees, and its gradients, in stock ops. */

import {
  TreeCredit,
  TreeCreditGrad,
  type TreeLevel,
  TreeMembership,
  TreeRoute,
  TreeSplitGrad,
  treeShape,
} from '../../definitions/treeformer';
import * as tf from '../../tf';
import { allKeys } from '../attention';
import { product } from '../product';
import { composite, overTiles, tileRows } from '../register';

const float = (x: tf.Tensor) => tf.cast(x, 'float32');

/** [..., count]: 1 at each id. Stock `oneHot` differs between backends on -1, which here gives zeros. */
export function indicator(ids: tf.Tensor, count: number): tf.Tensor {
  const flat = tf.equal(tf.reshape(float(ids), [-1, 1]), tf.range(0, count));
  return tf.reshape(float(flat), [...ids.shape, count]);
}

/** From the splits' values [rows, perNode] to the child that each row takes, [rows]. */
const choose = (f: tf.Tensor) => float(f.shape[1] === 1 ? tf.greaterEqual(tf.squeeze(f, [1]), 0) : tf.argMax(f, 1));

composite(TreeRoute, ({ x, weight, bias, positions }, { branching }) => {
  const [batch, inputs, length, dim] = x.shape;
  const [trees, splits] = weight.shape;
  const heads = Math.max(inputs, trees);
  const [weights, biases] = [tf.reshape(weight, [-1, dim]), tf.reshape(bias, [-1])];
  const roots = Array.from({ length: heads }, (_, head) => Math.floor((head * trees) / heads) * splits);
  const step = tileRows(batch * heads * dim * Math.max(...branching));
  const [leaves] = overTiles({ rows: length, step, axis: 2 }, (start, size) => {
    const own = tf.reshape(tf.slice(x, [0, 0, start], [-1, -1, size]), [batch * inputs, 1, -1]);
    const tokens = tf.reshape(tf.tile(own, [1, heads / inputs, 1]), [-1, 1, dim]);
    const root = tf.reshape(tf.tile(tf.tensor3d(roots, [1, heads, 1]), [batch, 1, size]), [-1, 1]);
    let node = tf.zeros(root.shape);
    for (const { branches, perNode, firstSplit } of treeShape(branching).levels) {
      const ids = tf.add(tf.add(root, tf.mul(node, perNode)), tf.range(firstSplit, firstSplit + perNode));
      const take = (table: tf.Tensor) => tf.gather(table, tf.cast(tf.reshape(ids, [-1]), 'int32'));
      const dots = tf.sum(tf.mul(tokens, tf.reshape(take(weights), [-1, perNode, dim])), 2);
      const child = choose(tf.add(dots, tf.reshape(take(biases), [-1, perNode])));
      node = tf.add(tf.mul(node, branches), tf.expandDims(child, 1));
    }
    return { joined: [tf.reshape(node, [batch, heads, size])], summed: [] };
  }).joined;
  const real = float(tf.greaterEqual(float(positions), 0));
  return tf.cast(tf.sub(tf.mul(tf.add(leaves, 1), real), 1), 'int32');
});

composite(TreeMembership, ({ leaves }, { branching }) => indicator(leaves, treeShape(branching).leaves));

composite(TreeSplitGrad, ({ f, leaves, dMember }, { branching }) => {
  const rows = leaves.size;
  const { levels } = treeShape(branching);
  const values = ({ firstSplit, width, perNode }: TreeLevel) =>
    tf.reshape(tf.slice(tf.reshape(f, [rows, -1]), [0, firstSplit], [-1, width * perNode]), [-1, perNode]);
  let scores = tf.zeros([rows, 1]);
  for (const level of levels) {
    const decisions = tf.sub(tf.mul(indicator(choose(values(level)), level.branches), 2), 1);
    scores = tf.add(tf.reshape(scores, [-1, 1]), decisions);
  }
  const throughSoftmax = (logits: tf.Tensor, dy: tf.Tensor) => {
    const soft = tf.softmax(logits);
    return tf.mul(soft, tf.sub(dy, tf.sum(tf.mul(soft, dy), 1, true)));
  };
  const real = float(tf.greaterEqual(float(tf.reshape(leaves, [rows, 1])), 0));
  const dScores = throughSoftmax(tf.reshape(scores, [rows, -1]), tf.mul(tf.reshape(dMember, [rows, -1]), real));
  const parts = levels.map((level) => {
    const { width, branches } = level;
    const pulls = tf.sum(tf.reshape(dScores, [rows * width, branches, -1]), 2);
    const df =
      branches === 2
        ? tf.mul(tf.sum(tf.mul(pulls, [-1, 1]), 1, true), float(tf.lessEqual(tf.abs(values(level)), 1)))
        : throughSoftmax(values(level), tf.mul(pulls, 2));
    return tf.reshape(df, [rows, -1]);
  });
  return tf.reshape(tf.concat(parts, 1), f.shape);
});

composite(TreeCredit, ({ out }) => tf.clone(out));

composite(TreeCreditGrad, (inputs, attrs) => {
  const { v, out, lse, dOut, queryLeaves, keyLeaves } = inputs;
  const [queryMember, keyMember] = [queryLeaves, keyLeaves].map((leaves) => indicator(leaves, attrs.leafCount));
  const mean = tf.sum(tf.mul(dOut, out), 3);
  const shift = tf.where(tf.greater(lse, -1e30), lse, tf.fill(lse.shape, 1e30)); // an empty leaf gives weights of 0
  const { joined, summed } = allKeys(
    inputs,
    attrs,
  )(({ scores, take, give, takeKeys }) => {
    const weights = tf.exp(tf.minimum(tf.sub(scores, take(shift)), 0));
    const dPairs = tf.mul(weights, tf.sub(product(take(dOut), takeKeys(v), false, true), take(mean)));
    return { joined: [give(product(dPairs, takeKeys(keyMember)))], summed: [product(dPairs, take(queryMember), true)] };
  });
  return [joined[0], tf.reshape(summed[0], keyMember.shape)];
});
