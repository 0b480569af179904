/** Node means in stock ops. With one-hot paths as features, each sum over tokens is a linear attention. */

import { type MeansAttrs, type MeansInputs, TreeMeans, TreeMeansGrad, treeShape } from '../../definitions/treeformer';
import * as tf from '../../tf';
import { product } from '../product';
import { composite, tileRows } from '../register';
import { indicator } from './route';

const byGroup = (x: tf.Tensor) => tf.reshape(x, [-1, ...x.shape.slice(2)]);

/** Which tokens j a token i sums over. */
type Reach = 'all' | 'earlier' | 'later';

/** Σ_j (a_i·b_j) c_j for each i, on [groups, length, ·], a chunk at a time. A token always reaches itself. */
function mix(a: tf.Tensor, b: tf.Tensor, c: tf.Tensor, reach: Reach): tf.Tensor {
  if (reach === 'all') return product(a, product(b, c, true));
  if (reach === 'later') return tf.reverse(mix(tf.reverse(a, 1), tf.reverse(b, 1), tf.reverse(c, 1), 'earlier'), 1);
  const [groups, length, features] = b.shape;
  const step = Math.min(128, tileRows(groups * 128));
  const pieces: tf.Tensor[] = [];
  let carried = tf.zeros([groups, features, c.shape[2] ?? 1]);
  for (let start = 0; start < length; start += step) {
    const size = Math.min(step, length - start);
    const [piece, next] = tf.tidy(() => {
      const [ai, bi, ci] = [a, b, c].map((x) => tf.slice(x, [0, start], [-1, size]));
      const seen = tf.cast(tf.greaterEqual(tf.expandDims(tf.range(0, size), 1), tf.range(0, size)), 'float32');
      const within = product(tf.mul(product(ai, bi, false, true), seen), ci);
      return [tf.add(within, product(ai, carried)), tf.add(carried, product(bi, ci, true))];
    });
    carried.dispose();
    carried = next;
    pieces.push(piece);
  }
  return tf.concat(pieces, 1);
}

/** Σ_j x_j for each i. */
function total(x: tf.Tensor, reach: Reach): tf.Tensor {
  const ones = tf.ones([...x.shape.slice(0, 2), 1]);
  return mix(ones, ones, x, reach);
}

/** What both passes need. All are [groups, length, ·] unless they say otherwise. */
function prepare({ v, alpha, past, queryLeaves, keyLeaves }: MeansInputs, { branching, causal }: MeansAttrs) {
  const [batch, heads, length, dim] = v.shape;
  const { levels, leaves, nodes } = treeShape(branching);
  const widths = [...levels.map(({ width }) => width), leaves];
  const paths = (ids: tf.Tensor) => {
    const member = tf.reshape(indicator(ids, leaves), [-1, leaves]);
    const parts = widths.map((width) => tf.sum(tf.reshape(member, [-1, width, leaves / width]), 2));
    return tf.reshape(tf.concat(parts, 1), [batch * heads, length, nodes]);
  };
  const [queries, keys] = [paths(queryLeaves), paths(keyLeaves)];
  /** [nodes, height + 1] */
  const levelOf = indicator(tf.tensor1d(widths.flatMap((width, level) => new Array(width).fill(level))), widths.length);
  const alphas = tf.tile(tf.expandDims(product(alpha, levelOf, false, true), 1), [batch, 1, 1]);
  const before = past ? byGroup(past) : tf.zeros([batch * heads, nodes, dim + 1]);
  const [sums, counts] = tf.split(before, [dim, 1], 2);
  const reach: Reach = causal ? 'earlier' : 'all';
  const seen = tf.add(total(keys, reach), tf.reshape(counts, [-1, 1, nodes]));
  /** 1 / count, or 0 for an empty node */
  const shares = tf.div(tf.minimum(seen, 1), tf.maximum(seen, 1));
  const weights = tf.mul(tf.mul(queries, alphas), shares);
  return { values: byGroup(v), queries, keys, widths, levelOf, alphas, before, sums, reach, shares, weights };
}

composite(TreeMeans, (inputs, attrs) => {
  const { values, keys, before, sums, reach, weights } = prepare(inputs, attrs);
  const out = tf.add(mix(weights, keys, values, reach), product(weights, sums));
  const counted = tf.concat([values, tf.ones([...values.shape.slice(0, 2), 1])], 2);
  const totals = tf.add(before, product(keys, counted, true));
  return [
    tf.reshape(out, inputs.v.shape),
    tf.reshape(totals, [...inputs.v.shape.slice(0, 2), ...totals.shape.slice(1)]),
  ];
});

composite(TreeMeansGrad, (inputs, attrs) => {
  const { values, queries, keys, widths, levelOf, alphas, sums, reach, shares, weights } = prepare(inputs, attrs);
  const dOut = byGroup(inputs.dOut);
  const back: Reach = attrs.causal ? 'later' : 'all';
  const alongMeans = tf.mul(tf.add(mix(dOut, values, keys, reach), product(dOut, sums, false, true)), shares);
  const gradients = [
    tf.reshape(mix(keys, weights, dOut, back), inputs.v.shape),
    tf.reshape(product(tf.sum(tf.mul(queries, alongMeans), 1), levelOf), [-1, ...inputs.alpha.shape]),
  ];
  if (!attrs.learning) return gradients;

  /** A leaf's gradient is the sum of those of the nodes on its path. The root's indicator cancels padding. */
  const toLeaves = (dNodes: tf.Tensor, paths: tf.Tensor) => {
    const real = tf.mul(dNodes, tf.slice(paths, [0, 0, 0], [-1, -1, 1]));
    const summed = tf
      .split(real, widths, 2)
      .reduce((above, level) => tf.add(tf.reshape(above, [-1, 1]), tf.reshape(level, [above.size, -1])));
    return tf.reshape(summed, [...inputs.keyLeaves.shape, -1]);
  };
  const dKeys = tf.sub(mix(values, dOut, weights, back), total(tf.mul(weights, alongMeans), back));
  return [...gradients, toLeaves(tf.mul(alphas, alongMeans), queries), toLeaves(dKeys, keys)];
});
