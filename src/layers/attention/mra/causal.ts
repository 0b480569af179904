/**
 * Our causal form. The paper's query means, diagonal means and shared budget all read later tokens, so here each row of
 * blocks has a fixed budget, its first query ranks the earlier blocks, its own tile is always refined, and each query
 * scores the means of the remaining blocks for itself. That last part costs length² / b.
 */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { Attended } from '../../../ops/attention';
import { attendIndexed, mergeAttended } from '../../../ops/indexed-attention';
import { argsort, takeAlong } from '../../../ops/selection';
import { type Aligned, isPositive, resized } from '../sparse/aligned';
import { headScores, hidden, runsOf } from '../sparse/blocks';
import type { MRASettings } from './options';
import { best, priorBonus, type Run } from './tiles';

/** Keys and values, [batch, keyHeads, slots, dim], each at its position. */
export interface Stored {
  k: tf.Tensor;
  v: tf.Tensor;
}

/** The means of whole blocks. A block with padding in it is its sequence's last, and no query reads its mean. */
export function blockMeans(x: tf.Tensor, size: number): tf.Tensor {
  const [batch, heads, , dim] = x.shape;
  return tf.mul(tf.reshape(tf.sum(tf.reshape(x, [-1, size, dim]), 1), [batch, heads, -1, dim]), 1 / size);
}

/** For each row of blocks from `firstRow` on, the runs of tokens that it refines and the runs of means between them. */
export function chooseRuns(leaders: tf.Tensor, firstRow: number, keyMeans: tf.Tensor, settings: MRASettings, run: Run) {
  const [{ size, budget }] = settings.scales;
  const [batch, heads, count, dim] = leaders.shape;
  const blocks = firstRow + count;
  const each = Math.min(budget, blocks);
  return withoutGradient(() =>
    tf.tidy(() => {
      const [rows, columns] = [tf.expandDims(tf.range(firstRow, blocks), 1), tf.range(0, blocks)];
      const ahead = tf.sub(columns, rows);
      // The diagonal tile ranks first. Later ones rank last: they fill spare places, where the causal mask hides them.
      const order = tf.mul(tf.sub(tf.mul(isPositive(ahead), 2), isPositive(tf.add(ahead, 1))), hidden);
      const logits = headScores(tf.mul(leaders, dim ** -0.5), resized(keyMeans, blocks));
      const picks = tf.cast(
        best(tf.add(logits, tf.add(priorBonus(rows, columns, settings), order)), each, run),
        'float32',
      );
      const chosen = takeAlong(picks, argsort(picks));
      const shifted = tf.concat([tf.fill([batch, heads, count, 1], 0), tf.add(chosen, 1)], 3);
      const gaps = tf.slice(shifted, [0, 0, 0, 0], [batch, heads, count, each]);
      return {
        fine: runsOf(tf.mul(chosen, size), tf.scalar(size)),
        coarse: runsOf(gaps, tf.relu(tf.sub(tf.minimum(chosen, rows), gaps))),
      };
    }),
  );
}

/** `q` starts where a block does, or lies within one. */
export function attendRuns(
  queries: { q: tf.Tensor; queryPositions: tf.Tensor },
  { tokens, means }: { tokens: Stored; means: Stored },
  { fine, coarse }: ReturnType<typeof chooseRuns>,
  { scales: [{ size, budget }], sparse }: MRASettings,
  { noise }: Run,
  merge = (parts: Attended[]): tf.Tensor => mergeAttended(parts).out,
): tf.Tensor {
  const exact = attendIndexed(
    { ...queries, ...tokens, runs: fine },
    { causal: true, groupSize: size, mostKeys: budget * size, ...noise },
  );
  if (sparse) return exact.out;
  const { out, lse } = attendIndexed({ ...queries, ...means, runs: coarse }, { groupSize: size });
  return merge([exact, { out, lse: tf.add(tf.maximum(lse, hidden), Math.log(size)) }]);
}

/** The first query of each block, from q [batch, heads, length, dim] that starts where a block does. */
export function leadersOf(q: tf.Tensor, size: number): tf.Tensor {
  const [batch, heads, length, dim] = q.shape;
  return withoutGradient(() => {
    const blocks = tf.reshape(resized(q, Math.ceil(length / size) * size), [-1, size * dim]);
    return tf.reshape(tf.slice(blocks, [0, 0], [-1, dim]), [batch, heads, -1, dim]);
  });
}

/** Whole sequences. The result is shaped like the queries. The caller frees temporaries. */
export function causalMRA({ q, k, v, positions }: Aligned, settings: MRASettings, run: Run = {}): tf.Tensor {
  const [{ size }] = settings.scales;
  const means = { k: blockMeans(k, size), v: blockMeans(v, size) };
  const runs = chooseRuns(leadersOf(q, size), 0, means.k, settings, run);
  return attendRuns({ q, queryPositions: positions }, { tokens: { k, v }, means }, runs, settings, run);
}
