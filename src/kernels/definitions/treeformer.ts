/**
 * Kernels for decision trees over tokens. A tree's shape is its `branching`, the number of children of each node at
 * each level. A node with two children has one split, f = w·x + b, and sends x right when f ≥ 0. A node with more has
 * one split for each child, and sends x to the first with the largest f. Splits and nodes are numbered level by
 * level, from left to right. Leaves count from 0, and padding has the leaf -1.
 */

import { defineKernel } from '../kernel';
import * as tf from '../tf';
import type { AttentionAttrs, AttentionInputs } from './attention';

export interface TreeAttrs {
  branching: number[];
}

export interface TreeLevel {
  /** The children of each node. */
  branches: number;
  /** The splits of each node. */
  perNode: number;
  /** The number of nodes. */
  width: number;
  firstSplit: number;
}

export function treeShape(branching: readonly number[]) {
  const shape = { levels: [] as TreeLevel[], splits: 0, leaves: 1, nodes: 1 };
  for (const branches of branching) {
    const perNode = branches === 2 ? 1 : branches;
    shape.levels.push({ branches, perNode, width: shape.leaves, firstSplit: shape.splits });
    shape.splits += shape.leaves * perNode;
    shape.leaves *= branches;
    shape.nodes += shape.leaves;
  }
  return shape;
}

export type SplitInputs = {
  /** [batch, heads, length, dim] */
  x: tf.Tensor;
  /** [trees, splits, dim]. Consecutive heads share a tree. */
  weight: tf.Tensor;
  /** [trees, splits] */
  bias: tf.Tensor;
};

/**
 * int32 [batch, heads, length]: each token's leaf. If there are more trees than x has heads, consecutive trees share
 * a head of x instead. `positions` is int32 [batch, 1 or heads, length], with -1 for padding.
 */
export const TreeRoute = defineKernel<SplitInputs & { positions: tf.Tensor }, TreeAttrs>('TreeRoute');

/**
 * [batch, heads, length, leaves]: the `leaves` of `TreeRoute`, one-hot, with the gradient of Dense Gradient Trees.
 * That is the gradient of a softmax over leaf scores, where a leaf scores +1 for each ancestor that decides for it
 * and -1 for each that does not. A sign passes gradient where |f| ≤ 1, and a choice among more passes a softmax's.
 */
export const TreeMembership = defineKernel<SplitInputs & { leaves: tf.Tensor }, TreeAttrs>('TreeMembership', {
  inputs: ['x', 'weight', 'bias', 'leaves'],
  compute(dMember, { x, weight, bias, leaves }, { branching }) {
    const [batch] = x.shape;
    const [trees, , dim] = weight.shape;
    const tokens = tf.reshape(x, [batch, trees, -1, dim]);
    const weights = tf.tile(tf.expandDims(weight, 0), [batch, 1, 1, 1]);
    const df = tf.tidy(() => {
      const f = tf.add(tf.matMul(tokens, weights, false, true), tf.expandDims(bias, 1));
      return TreeSplitGrad.run({ f, leaves, dMember }, { branching });
    });
    return {
      x: () => tf.reshape(tf.matMul(df, weights), x.shape),
      weight: () => tf.sum(tf.matMul(df, tokens, true), 0),
      bias: () => tf.sum(tf.sum(df, 2), 0),
    };
  },
});

/** The gradient of the splits' values f [..., splits], and 0 for padding. */
export const TreeSplitGrad = defineKernel<{ f: tf.Tensor; leaves: tf.Tensor; dMember: tf.Tensor }, TreeAttrs>(
  'TreeSplitGrad',
);

type Leaves = { queryLeaves: tf.Tensor; keyLeaves: tf.Tensor };
/** Results of `TreeMembership`. Kernels never read them: they are there to receive a gradient. */
type Members = { queryMember?: tf.Tensor; keyMember?: tf.Tensor };

/** An `lse` of -1e30 or less marks a query whose leaf is empty. */
export type CreditInputs = Omit<AttentionInputs, 'bias'> & Leaves & { out: tf.Tensor; lse: tf.Tensor };
export type CreditAttrs = AttentionAttrs & { leafCount: number };

/**
 * Gives `out`, the result of attention within leaves, unchanged. Going backward it treats each pair as weighted by
 * G = Pq·Pkᵀ, and so tells the memberships what each other leaf had to offer. Only `out` and they get a gradient.
 */
export const TreeCredit = defineKernel<CreditInputs & Members, CreditAttrs>('TreeCredit', {
  inputs: ['q', 'k', 'v', 'queryPositions', 'keyPositions', 'queryLeaves', 'keyLeaves', 'out', 'lse'],
  compute(dOut, inputs, attrs) {
    const [queryMember, keyMember] = TreeCreditGrad.run({ ...inputs, dOut }, attrs);
    return { out: dOut, queryMember, keyMember };
  },
});

/**
 * [dG·Pk, dGᵀ·Pq] with dG_ij = exp(min(s_ij − lse_i, 0)) · dO_i·(v_j − o_i), and 0 for a query whose leaf is empty.
 * The cap is exact within a leaf. Outside it, it reflects that a new key can at most replace the output by its value.
 */
export const TreeCreditGrad = defineKernel<CreditInputs & { dOut: tf.Tensor }, CreditAttrs, tf.Tensor[]>(
  'TreeCreditGrad',
);

export type MeansInputs = Leaves & {
  /** [batch, heads, length, dim] */
  v: tf.Tensor;
  /** [heads, height + 1] */
  alpha: tf.Tensor;
  /** The `totals` of earlier tokens. */
  past?: tf.Tensor;
};

export interface MeansAttrs extends TreeAttrs {
  /** A query sees the keys up to its own slot. */
  causal: boolean;
  /** Whether the memberships are given. */
  learning: boolean;
}

/**
 * [out, totals]. A query's output is Σ alpha_l · the mean value under its node at level l, with 0 for an empty node.
 * `totals` is [batch, heads, nodes, dim + 1]: each node's sum of values, then their count. It has no gradient.
 */
export const TreeMeans = defineKernel<MeansInputs & Members, MeansAttrs, tf.Tensor[]>('TreeMeans', {
  inputs: ['v', 'alpha', 'past', 'queryLeaves', 'keyLeaves'],
  compute([dOut], inputs, attrs) {
    const [v, alphas, queryMember, keyMember] = TreeMeansGrad.run({ ...inputs, dOut }, attrs);
    return { v, alpha: () => tf.sum(alphas, 0), queryMember, keyMember };
  },
});

/** [dv, dAlpha for each example], and if `learning` the gradients of the two memberships. */
export const TreeMeansGrad = defineKernel<MeansInputs & { dOut: tf.Tensor }, MeansAttrs, tf.Tensor[]>('TreeMeansGrad');
