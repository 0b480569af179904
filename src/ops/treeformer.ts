/** Routing tokens through decision trees, and the two kinds of attention that follow from their leaves. */

import { withoutGradient } from '../kernels/autodiff';
import type { AttentionInputs } from '../kernels/definitions/attention';
import { TreeCredit, TreeMeans, TreeMembership, TreeRoute, treeShape } from '../kernels/definitions/treeformer';
import * as tf from '../kernels/tf';
import { type Attended, type AttendSettings, attrsOf, checkInputs } from './attention';
import { Shapes } from './check';
import { attendIndexed } from './indexed-attention';
import { argsort, lowerBound, takeAlong } from './selection';

/** Trees of one shape. src/kernels/definitions/treeformer.ts says how their splits are numbered. */
export interface Trees {
  branching: number[];
  /** [trees, splits, dim] */
  weight: tf.Tensor;
  /** [trees, splits] */
  bias: tf.Tensor;
}

export interface Routed {
  /** int32 [batch, heads, length], with -1 for padding */
  leaves: tf.Tensor;
  /** [batch, heads, length, leaves], one-hot. Present only while the splits learn: their gradient passes through it. */
  member?: tf.Tensor;
}

export interface Routes {
  queries: Routed;
  keys: Routed;
}

/**
 * Sends x [batch, heads, length, dim] down the trees, which consecutive heads share. Without `learning`, one head of
 * x may instead go down several trees.
 * @param positions int32 [batch, 1 or heads, length], with -1 for padding
 */
export function route(
  x: tf.Tensor,
  positions: tf.Tensor,
  { branching, weight, bias }: Trees,
  learning = false,
): Routed {
  const shapes = new Shapes('route')
    .check('x', x, ['batch', 'heads', 'length', 'dim'])
    .check('weight', weight, ['trees', treeShape(branching).splits, 'dim'])
    .check('bias', bias, ['trees', treeShape(branching).splits])
    .check('positions', positions, ['batch', positions?.shape[1] === 1 ? 1 : 'heads', 'length'], 'int32')
    .nonEmpty();
  const { heads, trees } = shapes.sizes;
  if (branching.length === 0) shapes.fail('a tree needs at least one level');
  if (heads % trees !== 0 && (learning || heads !== 1))
    shapes.fail(`the ${heads} heads must be a multiple of the ${trees} trees`);
  const leaves = withoutGradient(() => TreeRoute.run({ x, weight, bias, positions }, { branching }));
  return { leaves, member: learning ? TreeMembership.run({ x, weight, bias, leaves }, { branching }) : undefined };
}

/** One tile of the native kernel. A larger group would reach into more leaves. */
const groupSize = 64;

/** [rows, 1 or count, n] as [rows, count · n]. `tf.tile` is slow on integers. */
const repeated = (x: tf.Tensor, count: number) =>
  tf.concat(new Array<tf.Tensor>(x.shape[1] === 1 ? count : 1).fill(tf.reshape(x, [x.shape[0], -1])), 1);

/** For sorted leaves [rows, n]: each query's own leaf as a range, and the one run of keys that each group reaches. */
function reachOf(queryLeaves: tf.Tensor, keyLeaves: tf.Tensor) {
  const [rows, queries] = queryLeaves.shape;
  const groups = Math.ceil(queries / groupSize);
  const ranges = tf.cast(tf.add(tf.reshape(tf.cast(queryLeaves, 'float32'), [-1, 1]), [0, 1]), 'int32');
  const ends = new Int32Array(rows * groups * 2);
  for (let i = 0; i < rows * groups; i++) {
    const first = (i % groups) * groupSize;
    ends[2 * i] = 2 * first;
    ends[2 * i + 1] = 2 * Math.min(first + groupSize, queries) - 1;
  }
  const bounds = takeAlong(tf.reshape(ranges, [rows, -1]), tf.tensor2d(ends, [rows, 2 * groups], 'int32'));
  const [start, end] = tf.split(tf.reshape(tf.cast(lowerBound(keyLeaves, bounds), 'float32'), [-1, 2]), 2, 1);
  return {
    queryRanges: tf.reshape(ranges, [rows, 1, 1, queries, 2]),
    keyMarks: tf.reshape(keyLeaves, [rows, 1, 1, -1]),
    runs: tf.reshape(tf.cast(tf.concat([start, tf.sub(end, start)], 1), 'int32'), [rows, 1, groups, 1, 2]),
  };
}

type LeafInputs = Required<Omit<AttentionInputs, 'bias'>>;

/** Sorts each key head's keys by leaf, and likewise the queries of all the heads that share it. */
function attendSorted(inputs: LeafInputs, routes: Routes, settings: AttendSettings, withLse: boolean) {
  const [batch, heads, queries] = inputs.q.shape;
  const [, keyHeads] = inputs.k.shape;
  const rows = batch * keyHeads;
  const flat = (ids: tf.Tensor) => tf.reshape(ids, [rows, -1]);
  const [queryOrder, keyOrder] = [routes.queries, routes.keys].map(({ leaves }) => argsort(flat(leaves)));
  const arrange = (x: tf.Tensor, order: tf.Tensor) =>
    tf.expandDims(takeAlong(tf.reshape(x, [...order.shape, -1]), order), 1);
  const sorted = attendIndexed(
    {
      q: arrange(inputs.q, queryOrder),
      k: arrange(inputs.k, keyOrder),
      v: arrange(inputs.v, keyOrder),
      ...withoutGradient(() => ({
        queryPositions: takeAlong(flat(repeated(tf.expandDims(inputs.queryPositions, 1), heads)), queryOrder),
        keyPositions: tf.expandDims(takeAlong(flat(repeated(inputs.keyPositions, keyHeads)), keyOrder), 1),
        ...reachOf(takeAlong(flat(routes.queries.leaves), queryOrder), takeAlong(flat(routes.keys.leaves), keyOrder)),
      })),
    },
    { ...settings, groupSize },
  );
  const back = argsort(queryOrder);
  const restore = (x: Attended[keyof Attended]) =>
    tf.reshape(takeAlong(tf.squeeze(x, [1]), back), [batch, heads, queries, ...x.shape.slice(3)]);
  // A leaf without keys has -Infinity, which a gather in stock ops could turn into NaN.
  const lse = withLse ? withoutGradient(() => restore(tf.maximum(sorted.lse, -1e30))) : undefined;
  return { out: restore(sorted.out), lse };
}

/** The positions [batch, queries] of every `stride`-th query from `offset` on, with the others as padding. */
function everyNth(positions: tf.Tensor, stride: number, offset: number): tf.Tensor {
  const [, queries] = positions.shape;
  const ids = new Int32Array(positions.size).map((_, i) => ((i % queries) % stride === offset ? i % queries : -1));
  return withoutGradient(() => takeAlong(positions, tf.tensor(ids, positions.shape, 'int32')));
}

/**
 * Softmax attention of each query over the keys in its own leaf, or zeros if there are none. If the routes have
 * memberships, the backward pass visits all pairs to give those their gradient. With a `stride` it visits the pairs of
 * one query in that many, chosen by `seed`, and counts each that often, which has the same mean.
 */
export function attendInLeaves(
  inputs: LeafInputs,
  routes: Routes,
  { stride = 1, ...settings }: AttendSettings & { stride?: number },
): tf.Tensor4D {
  const { queries, keys } = routes;
  const shapes = checkInputs(inputs)
    .check('queryLeaves', queries.leaves, ['batch', 'heads', 'queries'], 'int32')
    .check('keyLeaves', keys.leaves, ['batch', 'keyHeads', 'keys'], 'int32')
    .optional('queryMember', queries.member, ['batch', 'heads', 'queries', 'leaves'])
    .optional('keyMember', keys.member, ['batch', 'keyHeads', 'keys', 'leaves']);
  return tf.tidy(() => {
    const { out, lse } = attendSorted(inputs, routes, settings, Boolean(queries.member && keys.member));
    if (!lse) return out;
    const [q, k, v] = withoutGradient(() => [inputs.q, inputs.k, inputs.v].map((x) => tf.clone(x)));
    const credited = { ...inputs, q, k, v, out, lse, ...routeInputs(routes) };
    if (stride > 1) {
      credited.queryPositions = everyNth(inputs.queryPositions, stride, (settings.seed ?? 0) % stride);
      // The kernel never reads the memberships, so this scales only their gradient.
      for (const side of ['queryMember', 'keyMember'] as const) credited[side] &&= tf.mul(credited[side], stride);
    }
    return TreeCredit.run(credited, {
      ...attrsOf(shapes.sizes.headDim, { ...settings, dropout: 0 }),
      leafCount: shapes.sizes.leaves,
    });
  }) as tf.Tensor4D;
}

const routeInputs = ({ queries, keys }: Routes) => ({
  queryLeaves: queries.leaves,
  keyLeaves: keys.leaves,
  queryMember: queries.member,
  keyMember: keys.member,
});

/** Gives each of `heads` query heads its own copy of the key head that it shares. */
function perQueryHead(x: tf.Tensor, heads: number): tf.Tensor {
  const [batch, keyHeads, ...rest] = x.shape;
  if (keyHeads === heads) return x;
  const copies = repeated(tf.reshape(x, [batch * keyHeads, 1, -1]), heads / keyHeads);
  return tf.reshape(copies, [batch, heads, ...rest]);
}

/**
 * Each query's mix of the mean values along its path, [batch, heads, length, dim], and the nodes' totals.
 * @param inputs.v [batch, keyHeads, length, dim]
 * @param inputs.alpha [heads, height + 1]
 * @param inputs.past The totals that earlier tokens left.
 */
export function mixNodeMeans(
  { v, alpha, past }: { v: tf.Tensor; alpha: tf.Tensor; past?: tf.Tensor },
  { queries, keys }: Routes,
  { branching, causal }: { branching: number[]; causal: boolean },
): { out: tf.Tensor4D; totals: tf.Tensor } {
  const { leaves, nodes } = treeShape(branching);
  const shapes = new Shapes('mixNodeMeans')
    .check('v', v, ['batch', 'keyHeads', 'length', 'dim'])
    .check('alpha', alpha, ['heads', branching.length + 1])
    .check('queryLeaves', queries.leaves, ['batch', 'heads', 'length'], 'int32')
    .check('keyLeaves', keys.leaves, ['batch', 'keyHeads', 'length'], 'int32')
    .optional('queryMember', queries.member, ['batch', 'heads', 'length', leaves])
    .optional('keyMember', keys.member, ['batch', 'keyHeads', 'length', leaves])
    .nonEmpty();
  const { heads, keyHeads, dim } = shapes.sizes;
  shapes.optional('past', past, ['batch', 'heads', nodes, dim + 1]);
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  return tf.tidy(() => {
    const own = { leaves: perQueryHead(keys.leaves, heads), member: keys.member && perQueryHead(keys.member, heads) };
    const [out, totals] = TreeMeans.run(
      { v: perQueryHead(v, heads), alpha, past, ...routeInputs({ queries, keys: own }) },
      { branching, causal, learning: Boolean(queries.member || keys.member) },
    );
    return { out: out as tf.Tensor4D, totals };
  });
}

/**
 * How unevenly tokens fill the leaves: for each sequence of n tokens, n · (leaves · Σ share² − 1), summed over
 * sequences and averaged over heads. An even spread gives 0, and one full leaf gives n · (leaves − 1).
 */
export function imbalance(member: tf.Tensor): tf.Scalar {
  const { heads, leaves } = new Shapes('imbalance').check('member', member, [
    'batch',
    'heads',
    'length',
    'leaves',
  ]).sizes;
  return tf.tidy(() => {
    const counts = tf.sum(member, 2);
    const tokens = withoutGradient(() => tf.sum(counts, 2, true));
    const excess = tf.sub(counts, tf.div(tokens, leaves));
    return tf.mul(tf.sum(tf.div(tf.square(excess), tf.maximum(tokens, 1))), leaves / heads);
  });
}
