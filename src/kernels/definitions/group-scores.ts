import { defineKernel } from '../kernel';
import type * as tf from '../tf';

/** A score that loses to every real one. It is finite because GPUs need not have infinities. */
export const hidden = -1e30;

export type GroupScoresInputs = {
  /** [batch, heads, groups · size, dim] */
  q: tf.Tensor;
  /** [batch, keyHeads, keys, dim] */
  k: tf.Tensor;
  /** [batch, heads, groups · size], added to each query's scores. `hidden` leaves a query out. */
  bias: tf.Tensor;
};

export interface GroupScoresAttrs {
  /** The consecutive queries in a group. */
  size: number;
  scale: number;
  /** Whether a group's scores are joined by their log-sum-exp, rather than by their maximum. */
  soft: boolean;
  /** Group g scores the first `reach + g · advance` keys. The rest get `hidden`. */
  reach: number;
  advance: number;
}

/** [batch, heads, groups, keys]: how strongly each group of queries wants each key. It has no gradient. */
export const GroupScores = defineKernel<GroupScoresInputs, GroupScoresAttrs>('GroupScores');

/** From x [rows, n] to int32 runs [rows, n, 2]: entry j starts at j · size, and is empty if it is below `least`. */
export const RunsAbove = defineKernel<{ x: tf.Tensor }, { least: number; size: number }>('RunsAbove');
