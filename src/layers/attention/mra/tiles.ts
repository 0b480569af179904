/** Choosing tiles: Algorithm 1, one scale at a time. Nothing here has a gradient. */
import * as tf from '../../../kernels/tf';
import type { AttendSettings } from '../../../ops/attention';
import { argsort, sumAlong, takeAlong, topK } from '../../../ops/selection';
import type { Pass } from '../../pass';
import { isPositive } from '../sparse/aligned';
import { atLeast, hidden, hiding } from '../sparse/blocks';
import type { MRASettings } from './options';

/** What differs from one pass to the next. */
export interface Run extends Pick<Pass, 'decide'> {
  /** Dropout, for the weights of single tokens. */
  noise?: Pick<AttendSettings, 'dropout' | 'seed'>;
  /** Replaces the ranking: from the coarsest logits to what is added to them. For control experiments. */
  offsets?(logits: tf.Tensor): tf.Tensor;
}

/** For each head of each sequence, a list of tiles in a grid of `width` by `width`. Tensors are float32 [groups, tiles]. */
export type Tiles = {
  width: number;
  /** Ascending. Spare entries come last, in row `width`. */
  rows: tf.Tensor;
  columns: tf.Tensor;
  /** What was added to the tile's logit to rank it. Its parts inherit this. */
  offsets: tf.Tensor;
};

/** int32 indices for rows below `width`, and -1 for the spare row. */
export const rowIds = (rows: tf.Tensor, width: number): tf.Tensor =>
  tf.cast(tf.sub(tf.mul(tf.add(rows, 1), isPositive(tf.sub(width, rows))), 1), 'int32');

/** The whole matrix as one tile. */
export function wholeGrid(groups: number): Tiles {
  const zeros = tf.fill([groups, 1], 0);
  return { width: 1, rows: zeros, columns: zeros, offsets: zeros };
}

/** [rows, columns] for block indices [rows, 1] and [columns]: a bonus that ranks prior tiles above all others. */
export function priorBonus(rows: tf.Tensor, columns: tf.Tensor, { diagonalBlocks, firstBlocks }: MRASettings) {
  const band = tf.sub(Math.ceil(diagonalBlocks / 2), tf.abs(tf.sub(rows, columns)));
  const first = tf.sub(firstBlocks, tf.minimum(rows, columns));
  // Small enough for float32 to keep the order among priors, which counts when they exceed the budget.
  return tf.mul(isPositive(tf.maximum(band, first)), 1e4);
}

/** The indices of the best `count` scores along the last axis. */
export const best = (scores: tf.Tensor, count: number, { decide }: Run): tf.Tensor =>
  decide ? decide(() => topK(scores, count)) : topK(scores, count);

/** The parts of a list of tiles at the next scale, `side` by `side` in each. */
export interface Candidates {
  /** [groups · tiles, side, side] */
  logits: tf.Tensor;
  /** The real queries [groups · tiles, side, 1] and keys [groups · tiles, 1, side] of each part */
  queryCounts: tf.Tensor;
  keyCounts: tf.Tensor;
}

/** What is added to the logits of the coarsest grid to rank its tiles. */
export function firstOffsets({ logits, keyCounts }: Candidates, settings: MRASettings, run: Run): tf.Tensor {
  const blocks = tf.range(0, logits.shape[1] ?? 0);
  const bonus = priorBonus(tf.expandDims(blocks, 1), blocks, settings);
  if (run.offsets) return tf.add(bonus, run.offsets(logits));
  if (settings.ranking === 'raw') return bonus;
  return tf.sub(bonus, tf.max(tf.add(logits, hiding(isPositive(keyCounts))), 2, true));
}

/**
 * The best candidates, and a mask of them shaped like the logits. One set of indices gives both, so that no tile is
 * counted twice or lost in a tie.
 * @param allowed [groups, 1]: how many each group may refine, which is at most `most`.
 */
export function refine(
  parents: Tiles,
  { logits, queryCounts, keyCounts, offsets }: Candidates & { offsets: tf.Tensor },
  { allowed, most }: { allowed: tf.Tensor; most: number },
  run: Run,
): { tiles: Tiles; refined: tf.Tensor } {
  const [[groups], [, side]] = [parents.rows.shape, logits.shape];
  const [width, candidates] = [parents.width * side, logits.size / groups];
  const count = Math.min(most, candidates);
  const flat = (x: tf.Tensor) => tf.reshape(tf.broadcastTo(x, logits.shape), [groups, candidates]);
  const [rowHiding, columnHiding] = [queryCounts, keyCounts].map((counts) => hiding(isPositive(counts)));
  const scores = flat(tf.add(tf.add(logits, offsets), tf.minimum(rowHiding, columnHiding)));
  const picks = best(scores, count, run);
  const taken = tf.mul(
    isPositive(tf.sub(allowed, tf.range(0, count))),
    atLeast(takeAlong(scores, picks), tf.scalar(hidden / 2)),
  );

  const within = (corners: tf.Tensor, shape: number[]) =>
    takeAlong(flat(tf.add(tf.reshape(tf.mul(corners, side), [-1, 1, 1]), tf.reshape(tf.range(0, side), shape))), picks);
  const rows = tf.add(tf.mul(tf.sub(within(parents.rows, [side, 1]), width), taken), width);
  const order = argsort(rows);
  return {
    tiles: {
      width,
      rows: takeAlong(rows, order),
      columns: takeAlong(within(parents.columns, [1, side]), order),
      offsets: takeAlong(takeAlong(flat(offsets), picks), order),
    },
    refined: tf.reshape(sumAlong(taken, picks, candidates), logits.shape),
  };
}
