/** Kernels that move rows about by int32 index. An index of -1 stands for a row of zeros. */

import { defineKernel, type Kernel, type NoAttrs } from '../kernel';
import type * as tf from '../tf';

/** Rows ids [rows] of table [size, dim]. */
export const GatherRows: Kernel<{ table: tf.Tensor; ids: tf.Tensor }, { size: number }, tf.Tensor> = defineKernel(
  'GatherRows',
  { inputs: ['ids'], compute: (dy, { ids }, attrs) => ({ table: () => ScatterRows.run({ x: dy, ids }, attrs) }) },
);

/** [size, dim]: each row of x [rows, dim] added into row ids[i]. This is the gradient of an embedding. */
export const ScatterRows: Kernel<{ x: tf.Tensor; ids: tf.Tensor }, { size: number }, tf.Tensor> = defineKernel(
  'ScatterRows',
  { inputs: ['ids'], compute: (dy, { ids }, attrs) => ({ x: () => GatherRows.run({ table: dy, ids }, attrs) }) },
);

type GatherDotInputs = { x: tf.Tensor; table: tf.Tensor; ids: tf.Tensor };

/** [rows, picks]: the product of x[i] with table[ids[i][j]], without gathering the rows. */
export const GatherDot = defineKernel<GatherDotInputs, NoAttrs>('GatherDot', {
  inputs: ['x', 'table', 'ids'],
  compute(dOut, inputs) {
    const [x, table] = GatherDotGrad.run({ ...inputs, dOut }, {});
    return { x, table };
  },
});

/** [dx, dTable] */
export const GatherDotGrad = defineKernel<GatherDotInputs & { dOut: tf.Tensor }, NoAttrs, tf.Tensor[]>('GatherDotGrad');

/** The two indices are inverses of each other. Without them, rows and slots are in the same order. */
export type HeadsInputs = { x: tf.Tensor; rowOfSlot?: tf.Tensor; slotOfRow?: tf.Tensor };
export interface HeadsAttrs {
  rows: number;
  batch: number;
  heads: number;
  length: number;
}

/** Tokens [rows, heads · dim] to padded heads [batch, heads, length, dim]. */
export const SplitHeads: Kernel<HeadsInputs, HeadsAttrs, tf.Tensor> = defineKernel('SplitHeads', {
  inputs: ['rowOfSlot', 'slotOfRow'],
  compute: (dy, indices, attrs) => ({ x: () => MergeHeads.run({ ...indices, x: dy }, attrs) }),
});

/** The inverse of `SplitHeads`, and so its gradient. */
export const MergeHeads: Kernel<HeadsInputs, HeadsAttrs, tf.Tensor> = defineKernel('MergeHeads', {
  inputs: ['rowOfSlot', 'slotOfRow'],
  compute: (dy, indices, attrs) => ({ x: () => SplitHeads.run({ ...indices, x: dy }, attrs) }),
});

/**
 * store [batch, heads, capacity, dim] with x [batch, heads, length, dim] written from slot `at` on.
 * The caller gives `store` up: when nothing else holds its memory, a backend may write in place.
 */
export const WriteSlots = defineKernel<{ store: tf.Tensor; x: tf.Tensor }, { at: number }>('WriteSlots');

/** store [size, dim] with row ids[i] replaced by x[i]. No id may repeat. The caller gives `store` up, as above. */
export const WriteRows = defineKernel<{ store: tf.Tensor; x: tf.Tensor; ids: tf.Tensor }, NoAttrs>('WriteRows');
