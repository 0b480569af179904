/** Ops that pick rows by int32 index. An index of -1 stands for a row of zeros. */

import { GatherDot, GatherRows, ScatterRows, WriteRows, WriteSlots } from '../kernels/definitions/rows';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

/** Rows `ids` of table [size, dim]. */
export function gatherRows(table: tf.Tensor, ids: tf.Tensor | Int32Array): tf.Tensor2D {
  if (!(ids instanceof tf.Tensor)) return tf.tidy(() => gatherRows(table, tf.tensor1d(ids, 'int32')));
  new Shapes('gatherRows').check('table', table, ['size', 'dim']).check('ids', ids, ['rows'], 'int32');
  return GatherRows.run({ table, ids }, { size: table.shape[0] }) as tf.Tensor2D;
}

/** [size, dim]: each row of x added into row ids[i]. */
export function scatterRows(x: tf.Tensor, ids: tf.Tensor, size: number): tf.Tensor2D {
  new Shapes('scatterRows').check('x', x, ['rows', 'dim']).check('ids', ids, ['rows'], 'int32');
  return ScatterRows.run({ x, ids }, { size }) as tf.Tensor2D;
}

/** [rows, picks]: x[i] · table[ids[i][j]]. */
export function gatherDot(x: tf.Tensor, table: tf.Tensor, ids: tf.Tensor): tf.Tensor2D {
  new Shapes('gatherDot')
    .check('x', x, ['rows', 'dim'])
    .check('table', table, ['size', 'dim'])
    .check('ids', ids, ['rows', 'picks'], 'int32');
  return GatherDot.run({ x, table, ids }, {}) as tf.Tensor2D;
}

/** `store` with `x` written from slot `at` on. This disposes `store`, and reuses its memory where it can. */
export function writeSlots(store: tf.Tensor, x: tf.Tensor, at: number): tf.Tensor4D {
  const shapes = new Shapes('writeSlots')
    .check('store', store, ['batch', 'heads', 'capacity', 'dim'])
    .check('x', x, ['batch', 'heads', 'length', 'dim']);
  const { length, capacity } = shapes.sizes;
  if (at < 0 || at + length > capacity) shapes.fail(`${length} slots from ${at} on do not fit in ${capacity}`);
  const written = WriteSlots.run({ store, x }, { at });
  store.dispose();
  return written as tf.Tensor4D;
}

/** `store` with row ids[i] replaced by x[i]. No id may repeat. It may write in place: let the result replace `store`. */
export function writeRows(store: tf.Tensor, x: tf.Tensor, ids: tf.Tensor): tf.Tensor2D {
  new Shapes('writeRows')
    .check('store', store, ['size', 'dim'])
    .check('x', x, ['rows', 'dim'])
    .check('ids', ids, ['rows'], 'int32');
  return WriteRows.run({ store, x, ids }, {}) as tf.Tensor2D;
}
