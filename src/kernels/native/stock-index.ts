/**
 * Stock kernels that selectors use on indices and masks. These stay in JavaScript, as plain loops: the stock forms are
 * slow only because they work out each element's coordinates whenever they broadcast or transpose.
 */
import * as tf from '../tf';
import type { NativeBackend } from './backend';
import { arePlain, override } from './register';
import { broadcastView, copyView, viewOf } from './views';

type Tensor = tf.TensorInfo;
type Values = tf.TypedArray;
type Loop = (out: Values, a: Values, b: Values) => void;
const { sizeFromShape } = tf.util;

// One loop for each operation, so that the engine compiles each for its own arithmetic.
const tests: Record<string, Loop> = {
  [tf.Equal]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = +(a[i] === b[i]);
  },
  [tf.NotEqual]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = +(a[i] !== b[i]);
  },
  [tf.Less]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = +(a[i] < b[i]);
  },
  [tf.LessEqual]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = +(a[i] <= b[i]);
  },
  [tf.Greater]: (out, a, b) => tests[tf.Less](out, b, a),
  [tf.GreaterEqual]: (out, a, b) => tests[tf.LessEqual](out, b, a),
  [tf.LogicalAnd]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = a[i] && b[i];
  },
  [tf.LogicalOr]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = a[i] || b[i];
  },
};

const arithmetic: Record<string, Loop> = {
  [tf.Add]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = a[i] + b[i];
  },
  [tf.Sub]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = a[i] - b[i];
  },
  [tf.Multiply]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = a[i] * b[i];
  },
  [tf.Maximum]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = Math.max(a[i], b[i]);
  },
  [tf.Minimum]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = Math.min(a[i], b[i]);
  },
  [tf.FloorDiv]: (out, a, b) => {
    for (let i = 0; i < out.length; i++) out[i] = Math.floor(a[i] / b[i]);
  },
};

function combine(backend: NativeBackend, loop: Loop, operands: Tensor[], out: Tensor): Tensor {
  const { shape } = out;
  const full = operands.map((x) =>
    sizeFromShape(x.shape) === sizeFromShape(shape) ? x : backend.allocate(shape, x.dtype),
  );
  for (const [i, x] of operands.entries())
    if (full[i] !== x) copyView(backend, shape, broadcastView(x, shape.length), viewOf(full[i]));
  loop(backend.values(out), backend.values(full[0]), backend.values(full[1]));
  for (const [i, x] of operands.entries()) if (full[i] !== x) backend.disposeData(full[i].dataId);
  return out;
}

for (const [op, loop] of [...Object.entries(tests), ...Object.entries(arithmetic)]) {
  override<{ a: Tensor; b: Tensor }, unknown>(op, ({ a, b }, _, backend, output) => {
    if (!arePlain(a, b) || (op in arithmetic && (a.dtype !== 'int32' || b.dtype !== 'int32'))) return undefined;
    const shape = tf.broadcast_util.assertAndGetBroadcastShape(a.shape, b.shape);
    return combine(backend, loop, [a, b], output(shape, op in tests ? 'bool' : 'int32'));
  });
}

override<{ x: Tensor }, tf.CastAttrs>(tf.Cast, ({ x }, { dtype }, backend, output) => {
  if (!arePlain(x) || x.dtype === dtype || (dtype !== 'int32' && dtype !== 'float32')) return undefined;
  const out = output(x.shape, dtype);
  backend.values(out).set(backend.values(x));
  return out;
});

override<{ x: Tensor }, tf.CumsumAttrs>(tf.Cumsum, ({ x }, { axis, exclusive, reverse }, backend, output) => {
  if (!arePlain(x) || x.dtype === 'bool' || !(axis >= 0 && axis < x.shape.length)) return undefined;
  const out = output(x.shape, x.dtype);
  const [from, to] = [backend.values(x), backend.values(out)];
  const [n, inner] = [x.shape[axis], sizeFromShape(x.shape.slice(axis + 1))];
  const step = reverse ? -inner : inner;
  const lag = exclusive ? step : 0;
  for (let start = 0; start < to.length; start += n * inner) {
    let at = reverse ? start + (n - 1) * inner : start;
    for (let j = at; j < at + inner; j++) to[j] = exclusive ? 0 : from[j];
    for (let i = 1; i < n; i++) {
      at += step;
      for (let j = at; j < at + inner; j++) to[j] = to[j - step] + from[j - lag];
    }
  }
  return out;
});

override<{ x: Tensor }, tf.MaxAttrs>(tf.Max, ({ x }, { reductionIndices, keepDims }, backend, output) => {
  const axes = tf.util.parseAxisParam(reductionIndices, x.shape);
  if (!arePlain(x) || axes.length !== 1) return undefined;
  const [axis] = axes;
  const out = output(
    x.shape.flatMap((size, i) => (i !== axis ? size : keepDims ? 1 : [])),
    x.dtype,
  );
  const [from, to] = [backend.values(x), backend.values(out)];
  const [n, inner] = [x.shape[axis], sizeFromShape(x.shape.slice(axis + 1))];
  for (let i = 0; i < to.length; i++) {
    let at = (i - (i % inner)) * n + (i % inner);
    let largest = from[at];
    for (let left = n - 1; left > 0; left--) {
      at += inner;
      if (from[at] > largest || Number.isNaN(from[at])) largest = from[at];
    }
    to[i] = largest;
  }
  return out;
});
