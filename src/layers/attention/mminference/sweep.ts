/**
 * A pattern is a few sweeps over separate pairs. Each reorders queries or keys so that its pairs form dense tiles.
 * Heads are folded into the batch, and indices are whole numbers held as float32, with -1 for none.
 */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { Attended, AttendSettings } from '../../../ops/attention';
import { attendIndexed } from '../../../ops/indexed-attention';
import { counting, quotient, sumAlong, takeAlong } from '../../../ops/selection';
import { isPositive } from '../sparse/aligned';
import { hidden, hiding } from '../sparse/blocks';

/** The queries that a pattern is laid over, and the extent of their keys. Keys are named by their rank. */
export interface Frame {
  causal: boolean;
  blockSize: number;
  /** The consecutive queries whose places lie in one block */
  groupSize: number;
  /** [batch, groups, 1]: the first key of that block */
  starts: tf.Tensor;
  /** [batch, queries]: the last key that is not after each query, or -1 for a query that is to see nothing */
  places: tf.Tensor;
  /** [batch, queries]: what a grid counts its rows by */
  rows: tf.Tensor;
  /** A bound on how many whole numbers the `rows` of one sequence span */
  rowSpan: number;
  /** [batch, queries]: how many of the region's queries follow each */
  remaining(): tf.Tensor;
  /** The slots of keys */
  keys: number;
  /** [batch, keys]: 0, 1, 2 and so on */
  keyIds: tf.Tensor;
  /** [batch, 1]: how many keys are real */
  keyCounts: tf.Tensor;
}

export interface Sweep {
  /** [batch, queries]: where each query is moved to, among `count` seats. Default: they stay. */
  seating?: { seats: tf.Tensor; count: number };
  /** [batch, seats]: the places of the queries, once seated */
  places: tf.Tensor;
  /** [batch, slots]: the key that each slot holds. Default: they stay. */
  keyIds?: tf.Tensor;
  /** int32 [batch, groups, runs, 2], of slots */
  runs: tf.Tensor;
  groupSize: number;
  mostKeys: number;
  /** Hides the slots whose mark, [batch, slots], is in one of a query's ranges [from, to), [batch, seats] each. */
  gaps?: { marks: tf.Tensor; ranges: tf.Tensor[][] };
}

export interface Listing {
  sweeps: Sweep[];
  /** [batch, queries]: how many keys each query sees. Queries without a place may have any count. */
  counts(): tf.Tensor;
}

export const asIndices = (x: tf.Tensor): tf.Tensor => tf.cast(x, 'int32');

export const residue = (x: tf.Tensor, by: tf.Tensor): tf.Tensor => tf.sub(x, tf.mul(quotient(x, by), by));

export const isBelow = (a: tf.Tensor | number, b: tf.Tensor | number): tf.Tensor => isPositive(tf.sub(b, a));

export const isOther = (a: tf.Tensor, b: tf.Tensor): tf.Tensor => tf.minimum(tf.abs(tf.sub(a, b)), 1);

/** Indices where the mask is 1, and -1 where it is 0. */
export const only = (indices: tf.Tensor, mask: tf.Tensor): tf.Tensor => tf.sub(tf.mul(tf.add(indices, 1), mask), 1);

/** Indices [batch, queries] moved to their seats. An empty seat gets -1. */
export function seated(indices: tf.Tensor, { seats, count }: NonNullable<Sweep['seating']>): tf.Tensor {
  return tf.sub(sumAlong(tf.add(indices, 1), asIndices(seats), count), 1);
}

/** Rows int32 `ids` [batch, n] of a result with one head. A row of -1 has seen nothing. */
export function takeAttended({ out, lse }: Attended, ids: tf.Tensor): Attended {
  const [batch, , rows] = out.shape;
  const absent = withoutGradient(() => hiding(isBelow(-1, tf.cast(ids, 'float32'))));
  const taken = takeAlong(tf.maximum(tf.reshape(lse, [batch, rows]), hidden), ids);
  return {
    out: tf.expandDims(takeAlong(tf.reshape(out, [batch, rows, -1]), ids), 1),
    lse: tf.expandDims(tf.add(taken, absent), 1),
  };
}

/** What the kernel takes of a sweep, and the indices that reorder its inputs and outputs. */
function indicesOf({ seating, places, keyIds, runs, gaps }: Sweep, frame: Frame) {
  const [batch, seats = 0] = places.shape;
  const held = keyIds ?? frame.keyIds;
  // A causal query sees no key past its place, and so none of the padding.
  const keyPlaces = asIndices(frame.causal ? held : only(held, isBelow(held, frame.keyCounts)));
  const bounds = gaps?.ranges.map((range) => tf.stack(range, 1));
  return {
    seats: seating && asIndices(seating.seats),
    queryIds: seating && asIndices(seated(counting(batch, seating.seats.size / batch), seating)),
    keyIds: keyIds && keyPlaces,
    queryPositions: asIndices(places),
    keyPositions: tf.expandDims(keyPlaces, 1),
    runs: tf.expandDims(runs, 1),
    keyMarks:
      gaps && tf.reshape(asIndices(tf.tile(gaps.marks, [1, gaps.ranges.length])), [batch, 1, gaps.ranges.length, -1]),
    queryRanges:
      bounds &&
      tf.reshape(asIndices(tf.transpose(tf.reshape(tf.concat(bounds, 1), [-1, 2, seats]), [0, 2, 1])), [
        batch,
        1,
        -1,
        seats,
        2,
      ]),
  };
}

/** Attention of q over k and v, [batch, tokens, dim] each, in the queries' own order. Differentiable. */
export function attendSweep([q, k, v]: tf.Tensor[], sweep: Sweep, frame: Frame, noise?: AttendSettings): Attended {
  return tf.tidy(() => {
    const { seats, queryIds, keyIds, ...lists } = withoutGradient(() => indicesOf(sweep, frame));
    const moved = (x: tf.Tensor, ids?: tf.Tensor) => tf.expandDims(ids ? takeAlong(x, ids) : x, 1);
    const attended = attendIndexed(
      { q: moved(q, queryIds), k: moved(k, keyIds), v: moved(v, keyIds), ...lists },
      { ...noise, causal: frame.causal, groupSize: sweep.groupSize, mostKeys: sweep.mostKeys, required: 0 },
    );
    return { ...(seats ? takeAttended(attended, seats) : attended) };
  });
}
