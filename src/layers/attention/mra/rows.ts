/** Attention over a list of tiles in which rows have unequal shares, at a cost set by the length of the list. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { Attended } from '../../../ops/attention';
import { attendIndexed } from '../../../ops/indexed-attention';
import { countBelow, counting, sumAlong, takeAlong } from '../../../ops/selection';
import { type Aligned, isPositive } from '../sparse/aligned';
import { hidden, runsOf } from '../sparse/blocks';
import { type Run, rowIds, type Tiles } from './tiles';

/** The peak of a softmax over nothing: far enough above `hidden` that every weight is 0. */
const lowestPeak = hidden / 10;

/** Finishes a softmax whose weights were taken relative to `peak`, so that their total is 0 or at least 1. */
function normalised(mixed: tf.Tensor, total: tf.Tensor, peak: tf.Tensor): Attended {
  const empty = withoutGradient(() => tf.relu(tf.sub(1, tf.mul(total, 2))));
  const divisor = tf.add(total, empty);
  return {
    out: tf.mul(mixed, tf.expandDims(tf.div(1, divisor), 3)),
    lse: tf.add(tf.log(divisor), tf.add(peak, tf.mul(empty, hidden))),
  };
}

/** Attention within each tile, from scores [groups · tiles, side, side] and values [groups · tiles, side, dim]. */
export function attendScores(scores: tf.Tensor, values: tf.Tensor, groups: number): Attended {
  const [, side, dim] = values.shape;
  const peak = withoutGradient(() => tf.maximum(tf.max(scores, 2, true), lowestPeak));
  const weights = tf.exp(tf.sub(scores, peak));
  const byTile = (x: tf.Tensor) => tf.reshape(x, [groups, -1, side]);
  const mixed = tf.reshape(tf.matMul(weights, values), [groups, -1, side, dim]);
  return normalised(mixed, byTile(tf.sum(weights, 2)), byTile(peak));
}

/**
 * Joins parts [groups, parts, side, dim] that share a row into [groups, width, side, dim].
 * @param rows [groups, parts], ascending, with at most `most` parts in a row. Those in row `width` are dropped.
 */
export function joinRows({ out, lse }: Attended, rows: tf.Tensor, width: number, most: number): Attended {
  const [groups, parts] = rows.shape;
  const floored = tf.maximum(lse, hidden);
  const [ids, partPeaks, rowPeaks] = withoutGradient(() =>
    tf.tidy(() => {
      const at = (x: tf.Tensor, index: tf.Tensor) => takeAlong(x, tf.cast(index, 'int32'));
      const [index, last] = [counting(groups, parts), tf.sub(countBelow(rows, tf.add(rows, 1)), 1)];
      // Looking twice as far each time leaves a row's largest value with its first part.
      let peaks = tf.maximum(floored, lowestPeak);
      for (let step = 1; step < Math.min(most, parts); step *= 2) {
        peaks = tf.maximum(peaks, at(peaks, tf.minimum(tf.add(index, step), last)));
      }
      const ofRows = at(peaks, tf.minimum(countBelow(rows, counting(groups, width)), parts - 1));
      const own = rowIds(rows, width);
      return [own, takeAlong(ofRows, own), ofRows];
    }),
  );
  const weights = tf.exp(tf.sub(floored, partPeaks));
  const mixed = sumAlong(tf.mul(out, tf.expandDims(weights, 3)), ids, width);
  return normalised(mixed, sumAlong(weights, ids, width), rowPeaks);
}

/** Cuts each row's tiles into pieces of at most `each`. There are at most about twice as many pieces as rows. */
function piecesOf({ rows, columns, width }: Tiles, each: number, size: number) {
  const [groups, tiles] = rows.shape;
  const count = Math.min(width * Math.ceil(width / each), Math.floor((tiles + width * (each - 1)) / each));
  const [from, to] = [0, 1].map((next) => countBelow(rows, tf.add(counting(groups, width), next)));
  const pieces = tf.floor(tf.div(tf.add(tf.sub(to, from), each - 0.5), each));
  const ends = tf.cumsum(pieces, 1);
  const index = counting(groups, count);
  const pieceRows = countBelow(ends, tf.add(index, 1));
  const ids = rowIds(pieceRows, width);
  const first = tf.add(takeAlong(tf.sub(from, tf.mul(tf.sub(ends, pieces), each)), ids), tf.mul(index, each));
  const listed = tf.add(tf.expandDims(first, 2), tf.range(0, each));
  const used = isPositive(tf.sub(tf.expandDims(takeAlong(to, ids), 2), listed));
  const blocks = takeAlong(columns, tf.cast(tf.reshape(tf.minimum(listed, tiles - 1), [groups, -1]), 'int32'));
  const runs = runsOf(tf.mul(tf.reshape(blocks, listed.shape), size), tf.mul(used, size));
  return { pieceRows, ids, runs: tf.reshape(runs, [groups, 1, count, each, 2]) };
}

/**
 * Exact attention within the listed tiles, [groups, width, size, dim], for tokens with one head. A group of queries
 * costs the composite kernel as much as the longest list does, so a row with many tiles is repeated in several groups.
 */
export function attendTiles({ q, k, v, positions }: Aligned, tiles: Tiles, { noise }: Run): Attended {
  const { width } = tiles;
  const [groups, , length, dim] = q.shape;
  const [size, each] = [length / width, Math.ceil(tiles.rows.size / groups / width)];
  const { pieceRows, ids, runs } = withoutGradient(() => tf.tidy(() => piecesOf(tiles, each, size)));
  const inputs = {
    q: tf.reshape(takeAlong(tf.reshape(q, [groups, width, -1]), ids), [groups, 1, -1, dim]),
    k,
    v,
    runs,
    // Without an order, positions only mark the spare pieces, which the kernel then skips.
    queryPositions: tf.reshape(tf.tile(tf.expandDims(ids, 2), [1, 1, size]), [groups, -1]),
    keyPositions: tf.expandDims(positions, 1),
  };
  const { out, lse } = attendIndexed(inputs, { groupSize: size, mostKeys: each * size, ...noise });
  const parts: Attended = { out: tf.reshape(out, [groups, -1, size, dim]), lse: tf.reshape(lse, [groups, -1, size]) };
  return joinRows(parts, pieceRows, width, Math.ceil(width / each));
}
