/** Sparse gradients: a batch reads some rows of a large table, and only those get a gradient and an update. */

import { withoutGradient } from '../kernels/autodiff';
import * as tf from '../kernels/tf';
import { gatherRows, scatterRows } from '../ops/rows';

/** The gradient of a table whose other rows have none. */
export interface RowGradient {
  /** Rising, with no repeats. */
  ids: Int32Array;
  /** [ids, dim] */
  rows: tf.Tensor;
}

/** Some rows of a table, and where each id asked for is among them. */
export type RowReader = (table: tf.Tensor, ids: Int32Array) => { table: tf.Tensor; ids: Int32Array };

/** Reads a table as it is, which gives it a dense gradient. */
export const wholeTable: RowReader = (table, ids) => ({ table, ids });

/** The different ids in rising order, and each given id's place among them. */
export function distinct(ids: Int32Array): { unique: Int32Array; places: Int32Array } {
  const sorted = ids.slice().sort();
  const unique = sorted.filter((id, i) => i === 0 || id !== sorted[i - 1]);
  const places = ids.map((id) => {
    let [low, high] = [0, unique.length - 1];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (unique[middle] < id) low = middle + 1;
      else high = middle;
    }
    return low;
  });
  return { unique, places };
}

/** Adds up gradients of one table. The parts are borrowed. */
export function sumRowGradients(parts: readonly RowGradient[]): RowGradient {
  const all = new Int32Array(parts.reduce((count, { ids }) => count + ids.length, 0));
  let at = 0;
  for (const { ids } of parts) {
    all.set(ids, at);
    at += ids.length;
  }
  const { unique, places } = distinct(all);
  const rows = tf.tidy(() =>
    scatterRows(tf.concat(parts.map((part) => part.rows)), tf.tensor1d(places, 'int32'), unique.length),
  );
  return { ids: unique, rows };
}

/** The reads that one batch made. Each is a copy that the tape sees as a source of its own, in place of the table. */
export class TouchedRows {
  readonly reads: { table: tf.Tensor; ids: Int32Array; copy: tf.Tensor }[] = [];

  readonly read: RowReader = (table, ids) => {
    const { unique, places } = distinct(ids);
    const copy = withoutGradient(() => gatherRows(table, unique));
    this.reads.push({ table, ids: unique, copy });
    return { table: copy, ids: places };
  };
}
