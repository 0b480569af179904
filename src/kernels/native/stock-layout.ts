/** Fast forms of the stock kernels that only rearrange values. */
import * as tf from '../tf';
import { areFloats, arePlain, override } from './register';
import { copyView, viewOf } from './views';

type Tensor = tf.TensorInfo;
type One = { x: Tensor };

override<One, tf.TransposeAttrs>(tf.Transpose, ({ x }, { perm }, backend, output) => {
  if (!arePlain(x)) return undefined;
  const out = output(
    perm.map((axis) => x.shape[axis]),
    x.dtype,
  );
  const from = viewOf(x);
  copyView(backend, out.shape, { ...from, strides: perm.map((axis) => from.strides[axis]) }, viewOf(out));
  return out;
});

override<One, tf.SliceAttrs>(tf.Slice, ({ x }, attrs, backend, output) => {
  if (!arePlain(x)) return undefined;
  const [begin, size] = tf.slice_util.parseSliceParams(x, attrs.begin, attrs.size);
  tf.slice_util.assertParamsValid(x, begin, size);
  if (size.includes(0) || begin.some((index) => index < 0)) return undefined;
  const out = output(size, x.dtype);
  copyView(backend, size, viewOf(x, begin), viewOf(out));
  return out;
});

// This is the gradient of a concatenation. Stock kernels call one another directly, so it would miss the Slice above.
override<One, tf.SplitVAttrs>(tf.SplitV, ({ x }, attrs, backend, output) => {
  if (!arePlain(x)) return undefined;
  const [axis] = tf.util.parseAxisParam(attrs.axis, x.shape);
  const sizes = tf.backend_util.prepareSplitSize(x, attrs.numOrSizeSplits, axis);
  if (sizes.some((size) => size < 1)) return undefined;
  const begin = x.shape.map(() => 0);
  return sizes.map((size) => {
    const out = output(x.shape.with(axis, size), x.dtype);
    copyView(backend, out.shape, viewOf(x, begin), viewOf(out));
    begin[axis] += size;
    return out;
  });
});

override<Tensor[], tf.ConcatAttrs>(tf.Concat, (parts, attrs, backend, output) => {
  if (!arePlain(...parts) || parts.some(({ dtype }) => dtype !== parts[0].dtype)) return undefined;
  const shapes = parts.map(({ shape }) => shape);
  const [axis] = tf.util.parseAxisParam(attrs.axis, shapes[0]);
  tf.backend_util.assertParamsConsistent(shapes, axis);
  const out = output(tf.backend_util.computeOutShape(shapes, axis), parts[0].dtype);
  const begin = shapes[0].map(() => 0);
  for (const part of parts) {
    copyView(backend, part.shape, viewOf(part), viewOf(out, begin));
    begin[axis] += part.shape[axis];
  }
  return out;
});

override<One, tf.PadV2Attrs>(tf.PadV2, ({ x }, { paddings, constantValue }, backend, output) => {
  if (!arePlain(x) || paddings.length !== x.shape.length || paddings.flat().some((size) => size < 0)) return undefined;
  const out = output(
    paddings.map(([before, after], axis) => before + x.shape[axis] + after),
    x.dtype,
  );
  backend.values(out).fill(constantValue);
  copyView(
    backend,
    x.shape,
    viewOf(x),
    viewOf(
      out,
      paddings.map(([before]) => before),
    ),
  );
  return out;
});

override<One, tf.TileAttrs>(tf.Tile, ({ x }, { reps }, backend, output) => {
  if (!arePlain(x) || reps.some((count) => count < 1)) return undefined;
  const out = output(
    x.shape.map((size, axis) => size * reps[axis]),
    x.dtype,
  );
  // Each axis becomes two: the repeat, which does not move in x, and the axis itself.
  const shape = x.shape.flatMap((size, axis) => [reps[axis], size]);
  const from = viewOf(x);
  copyView(
    backend,
    shape,
    { ...from, strides: from.strides.flatMap((stride) => [0, stride]) },
    viewOf({ ...out, shape }),
  );
  return out;
});

override<One & { indices: Tensor }, tf.GatherV2Attrs>(
  tf.GatherV2,
  ({ x, indices }, { axis, batchDims }, backend, output) => {
    if (!areFloats(x) || axis !== 0 || batchDims || indices.dtype !== 'int32' || x.shape.length === 0) return undefined;
    const [size, ...rest] = x.shape;
    if (backend.values(indices).some((index) => index < 0 || index >= size)) return undefined; // the stock form reports it
    const out = output([...indices.shape, ...rest]);
    backend.call('gatherRows', { table: x, ids: indices, size, dim: tf.util.sizeFromShape(rest), out });
    return out;
  },
);

override<One & { segmentIds: Tensor }, tf.UnsortedSegmentSumAttrs>(
  tf.UnsortedSegmentSum,
  ({ x, segmentIds: ids }, { numSegments: size }, backend, output) => {
    if (!areFloats(x) || ids.shape.length !== 1 || ids.shape[0] !== x.shape[0]) return undefined;
    if (backend.values(ids).some((index) => index < -1 || index >= size)) return undefined;
    const out = output([size, ...x.shape.slice(1)]);
    backend.call('scatterRows', { x, ids, size, dim: tf.util.sizeFromShape(x.shape.slice(1)), out });
    return out;
  },
);

override<unknown, tf.FillAttrs>(tf.Fill, (_, { shape, value, dtype }, backend, output) => {
  if (typeof value !== 'number' || (dtype ?? 'float32') !== 'float32') return undefined;
  const out = output(shape);
  backend.values(out).fill(value);
  return out;
});
