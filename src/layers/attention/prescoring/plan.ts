/** Who attends to whom, as indices, and the one kernel call that carries any number of such plans out. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { AttendSettings } from '../../../ops/attention';
import { attendIndexed } from '../../../ops/indexed-attention';
import { gatherRows, scatterRows } from '../../../ops/rows';
import { counting } from '../../../ops/selection';
import { either, huge, int, lookUp, present } from './indices';

export const runsPerGroup = 3;

/** A row is one rectangle of one key head of one example. No query appears twice in a plan. */
export type Plan = {
  /** int32 [rows, groups · groupSize], with -1 for a spare place */
  queries: tf.Tensor;
  /** int32 [rows, width], with -1 for a hidden key */
  keys: tf.Tensor;
  /** [rows, width], added to the scores */
  bias: tf.Tensor;
  /** [rows, groups · runsPerGroup]: the stretches of `keys` that each group sees */
  starts: tf.Tensor;
  ends: tf.Tensor;
  /** A bound on the keys that a group sees. */
  mostKeys: number;
};

/** What the ids of a plan point into: one row for each token of each head of each example. */
export interface Tables {
  q: tf.Tensor;
  k: tf.Tensor;
  v: tf.Tensor;
  /** int32, one for each row of q */
  queryPositions: tf.Tensor;
  keyPositions: tf.Tensor;
}

/** Lays the rectangles of each head end to end, as the kernel's `rows` examples. */
function join(plans: readonly Plan[], rows: number) {
  const joined = (parts: tf.Tensor[]) =>
    tf.concat(
      parts.map((x) => tf.reshape(x, [rows, -1])),
      1,
    );
  let used = 0;
  const starts = plans.map((plan) => {
    const [all, width] = plan.keys.shape;
    const offsets = tf.add(tf.mul(counting(rows, all / rows), width), used);
    used += plan.keys.size / rows;
    return tf.add(plan.starts, tf.reshape(offsets, [all, 1]));
  });
  const runs = [starts, plans.map((plan) => tf.sub(plan.ends, plan.starts))].map((x) => tf.reshape(joined(x), [-1, 1]));
  return {
    queries: joined(plans.map((plan) => plan.queries)),
    keys: joined(plans.map((plan) => plan.keys)),
    bias: tf.expandDims(joined(plans.map((plan) => plan.bias)), 1),
    runs: tf.reshape(int(tf.concat(runs, 1)), [rows, 1, -1, runsPerGroup, 2]),
  };
}

/** [size, 1]: the largest of each query's log-sum-exps [rows, places], of which it has at most one in each plan. */
function peaks(lse: tf.Tensor, plans: readonly Plan[], size: number): tf.Tensor {
  const [rows] = lse.shape;
  let used = 0;
  const each = plans.map(({ queries }) => {
    const own = tf.slice(lse, [0, used], [rows, queries.size / rows]);
    used += queries.size / rows;
    const toQueries = (x: tf.Tensor) => scatterRows(tf.reshape(x, [-1, 1]), tf.reshape(queries, [-1]), size);
    return either(toQueries(present(queries)), toQueries(own), -huge);
  });
  return each.reduce((a, b) => tf.maximum(a, b));
}

/**
 * Attention over everything that the plans list, shaped like `tables.q`. A query that sees nothing gives zeros.
 * Merging in place, not by `mergeAttended`, keeps a plan from costing anything for the queries that it leaves out.
 */
export function attendPlans(
  tables: Tables,
  plans: readonly Plan[],
  rows: number,
  settings: AttendSettings & { groupSize: number },
): tf.Tensor {
  const [size, dim] = tables.q.shape;
  const { queries, keys, ...listing } = withoutGradient(() =>
    tf.tidy(() => {
      const joined = join(plans, rows);
      return {
        ...joined,
        queries: tf.reshape(joined.queries, [-1]),
        keys: tf.reshape(joined.keys, [-1]),
        queryPositions: lookUp(tables.queryPositions, joined.queries),
        keyPositions: tf.expandDims(lookUp(tables.keyPositions, joined.keys), 1),
      };
    }),
  );
  const take = (table: tf.Tensor, ids: tf.Tensor) => tf.reshape(gatherRows(table, ids), [rows, 1, -1, dim]);
  const attended = attendIndexed(
    { q: take(tables.q, queries), k: take(tables.k, keys), v: take(tables.v, keys), ...listing },
    { ...settings, mostKeys: Math.max(...plans.map((plan) => plan.mostKeys)) },
  );
  const out = tf.reshape(attended.out, [-1, dim]);
  if (plans.length === 1) return scatterRows(out, queries, size);

  const lse = tf.maximum(tf.reshape(attended.lse, [-1, 1]), -huge);
  const shift = withoutGradient(() =>
    tf.tidy(() => gatherRows(peaks(tf.reshape(lse, [rows, -1]), plans, size), queries)),
  );
  const weights = tf.exp(tf.sub(lse, shift));
  // A real query's total is at least 1, and the floor only keeps spare places from dividing by 0.
  const totals = tf.maximum(gatherRows(scatterRows(weights, queries, size), queries), 0.5);
  return scatterRows(tf.mul(out, tf.div(weights, totals)), queries, size);
}
