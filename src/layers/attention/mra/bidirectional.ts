/** The paper's method. Each scale splits the tiles that the one before refined, and attends to the parts that it does not. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { Attended } from '../../../ops/attention';
import { mergeAttended } from '../../../ops/indexed-attention';
import { takeAlong } from '../../../ops/selection';
import { type Aligned, alignedOf, isPositive } from '../sparse/aligned';
import { blockCounts, hidden, hiding, perQueryHead, poolBlocks } from '../sparse/blocks';
import type { MRASettings, Scale } from './options';
import { attendScores, attendTiles, joinRows } from './rows';
import { firstOffsets, type Run, refine, rowIds, type Tiles, wholeGrid } from './tiles';

/** Each head as a sequence of its own, since each chooses its own tiles. */
function foldHeads({ q, k, v, lengths }: Aligned): Aligned {
  const [, heads, length, dim] = q.shape;
  const fold = (x: tf.Tensor) => tf.reshape<tf.Rank.R4>(perQueryHead(x, heads), [-1, 1, length, dim]);
  const repeated = tf.reshape(tf.tile(tf.expandDims(lengths, 1), [1, heads]), [-1]);
  return alignedOf({ q: fold(q), k: fold(k), v: fold(v) }, repeated);
}

/** One scale: the tiles that it refines and, unless sparse, the attention of its pooled queries to the other parts. */
function split(tokens: Aligned, parents: Tiles, scale: Scale, settings: MRASettings, run: Run) {
  const [groups, , length, dim] = tokens.q.shape;
  const { size, budget } = scale;
  const side = length / size / parents.width;
  const [rows, columns] = [rowIds(parents.rows, parents.width), tf.cast(parents.columns, 'int32')];
  const inTiles = (x: tf.Tensor, ids: tf.Tensor) =>
    tf.reshape(takeAlong(tf.reshape(x, [groups, parents.width, -1]), ids), [ids.size, side, -1]);
  const means = (x: tf.Tensor, ids: tf.Tensor) => inTiles(poolBlocks(x, tokens.real, size), ids);

  const counts = blockCounts(tokens.real, size);
  const logits = tf.matMul(tf.mul(means(tokens.q, rows), dim ** -0.5), means(tokens.k, columns), false, true);
  const keyCounts = tf.reshape(inTiles(counts, columns), [-1, 1, side]);
  const candidates = { logits, keyCounts, queryCounts: inTiles(counts, rows) };
  const { tiles, refined } = withoutGradient(() =>
    tf.tidy(() => {
      const offsets =
        scale === settings.scales[0]
          ? firstOffsets(candidates, settings, run)
          : tf.reshape(parents.offsets, [-1, 1, 1]);
      const allowed = tf.mul(tf.sum(tf.reshape(isPositive(counts), [groups, -1]), 1, true), budget);
      return refine(parents, { ...candidates, offsets }, { allowed, most: (budget * length) / size }, run);
    }),
  );
  if (settings.sparse) return { tiles };

  // A block weighs as much as all its keys would at their mean logit.
  const weighing = tf.add(tf.log(tf.maximum(keyCounts, 1)), hiding(isPositive(keyCounts)));
  const scores = tf.add(logits, tf.add(weighing, tf.mul(refined, hidden)));
  const parts = attendScores(scores, means(tokens.v, columns), groups);
  return { tiles, leaves: parents.width === 1 ? parts : joinRows(parts, parents.rows, parents.width, parents.width) };
}

/** Algorithm 2's step: each row of the coarser result counts for all the finer rows that it covers. */
function mergeScales(coarse: Attended | undefined, fine: Attended): Attended {
  if (!coarse) return fine;
  const [groups, width, side] = fine.lse.shape;
  const lse = tf.reshape(tf.maximum(coarse.lse, hidden), [groups, width, 1]);
  return mergeAttended([
    fine,
    { out: tf.reshape(coarse.out, [groups, width, 1, -1]), lse: tf.add(lse, tf.fill([side], 0)) },
  ]);
}

/** Shaped like the queries, whose length is a multiple of the coarsest block. The caller frees temporaries. */
export function bidirectionalMRA(given: Aligned, settings: MRASettings, run: Run = {}): tf.Tensor {
  const tokens = foldHeads(given);
  let parents = wholeGrid(tokens.q.shape[0]);
  let coarse: Attended | undefined;
  for (const scale of settings.scales) {
    const { tiles, leaves } = split(tokens, parents, scale, settings, run);
    parents = tiles;
    coarse = leaves && mergeScales(coarse, leaves);
  }
  return tf.reshape(mergeScales(coarse, attendTiles(tokens, parents, run)).out, given.q.shape);
}
