/** Sorting, searching and picking along the last axis. Indices are int32, carry no gradient, and use -1 for none. */

import { withoutGradient } from '../kernels/autodiff';
import { FlatIndices, LowerBound, SortIndices, TakeIndices } from '../kernels/definitions/selection';
import * as tf from '../kernels/tf';
import { Shapes } from './check';
import { gatherRows, scatterRows } from './rows';

const outerOf = (x: tf.Tensor) => x.shape.slice(0, -1);
const asRows = (x: tf.Tensor) => tf.reshape(x, [-1, x.shape[x.rank - 1]]);
const indices = (outer: number[], compute: () => tf.Tensor) =>
  withoutGradient(() => tf.tidy(() => tf.reshape(compute(), [...outer, -1])));
const comparable = (x: tf.Tensor): tf.DataType => (x?.dtype === 'int32' ? 'int32' : 'float32');

function sorted(op: string, x: tf.Tensor, descending: boolean, count?: number): tf.Tensor {
  const shapes = new Shapes(op).check('x', x, [...outerOf(x), 'n'], comparable(x)).nonEmpty();
  const { n } = shapes.sizes;
  if (count !== undefined && !(Number.isInteger(count) && count >= 1 && count <= n))
    shapes.fail(`cannot pick ${count} of ${n} values`);
  return indices(outerOf(x), () => SortIndices.run({ x: asRows(x) }, { count: count ?? n, descending }));
}

/** The indices that sort float32 or int32 values upwards, keeping ties in order. Of a permutation, its inverse. */
export const argsort = (x: tf.Tensor): tf.Tensor => sorted('argsort', x, false);

/** The indices of the k largest values, largest first. Ties go to the lower index. */
export const topK = (x: tf.Tensor, k: number): tf.Tensor => sorted('topK', x, true, k);

/** For each of values [..., m], how many entries of ascending [..., n] are smaller. */
export function lowerBound(ascending: tf.Tensor, values: tf.Tensor): tf.Tensor {
  const [outer, dtype] = [outerOf(ascending), comparable(ascending)];
  new Shapes('lowerBound')
    .check('ascending', ascending, [...outer, 'n'], dtype)
    .check('values', values, [...outer, 'm'], dtype)
    .nonEmpty();
  return indices(outer, () => LowerBound.run({ sorted: asRows(ascending), values: asRows(values) }, {}));
}

/**
 * x [..., n, ...rest] at ids [..., m], giving [..., m, ...rest]. Float32 values are differentiable, and -1 gives
 * zeros. Int32 values can have no further axes, and -1 gives -1.
 */
export function takeAlong(x: tf.Tensor, ids: tf.Tensor): tf.Tensor {
  const outer = outerOf(ids);
  const rest = x.dtype === 'int32' ? [] : x.shape.slice(ids.rank);
  const { n } = new Shapes('takeAlong')
    .check('ids', ids, [...outer, 'm'], 'int32')
    .check('x', x, [...outer, 'n', ...rest], comparable(x))
    .nonEmpty().sizes;
  if (x.dtype === 'int32') return indices(outer, () => TakeIndices.run({ x: asRows(x), ids: asRows(ids) }, {}));
  return tf.tidy(() => {
    const flat = indices([], () => FlatIndices.run({ ids: asRows(ids) }, { n }));
    return tf.reshape(gatherRows(tf.reshape(x, [-1, tf.util.sizeFromShape(rest)]), flat), [...ids.shape, ...rest]);
  });
}

/** The reverse of `takeAlong`: x [..., m, ...rest] added up by ids [..., m], giving [..., n, ...rest]. -1 is left out. */
export function sumAlong(x: tf.Tensor, ids: tf.Tensor, n: number): tf.Tensor {
  const [outer, rest] = [outerOf(ids), x.shape.slice(ids.rank)];
  new Shapes('sumAlong')
    .check('ids', ids, [...outer, 'm'], 'int32')
    .check('x', x, [...outer, 'm', ...rest])
    .nonEmpty();
  return tf.tidy(() => {
    const flat = indices([], () => FlatIndices.run({ ids: asRows(ids) }, { n }));
    const sums = scatterRows(tf.reshape(x, [ids.size, -1]), flat, tf.util.sizeFromShape(outer) * n);
    return tf.reshape(sums, [...outer, n, ...rest]);
  });
}

/** `lowerBound` as float32, for index arithmetic. */
export const countBelow = (ascending: tf.Tensor, values: tf.Tensor): tf.Tensor =>
  tf.cast(lowerBound(ascending, values), 'float32');

/** float32 [rows, count]: 0 … count − 1 in each row. */
export const counting = (rows: number, count: number): tf.Tensor =>
  tf.tile(tf.expandDims(tf.range(0, count), 0), [rows, 1]);

/** ⌊x / by⌋ of whole numbers held as float32. The half keeps a GPU's inexact division from rounding a whole quotient away. */
export const quotient = (x: tf.Tensor, by: tf.Tensor | number): tf.Tensor => tf.floor(tf.div(tf.add(x, 0.5), by));
