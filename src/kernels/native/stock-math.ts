/** Fast forms of the stock arithmetic kernels that show in a profile. */
import * as tf from '../tf';
import type { NativeBackend } from './backend';
import { areFloats, type Output, override } from './register';
import { broadcastView, walk } from './views';

type Tensor = tf.TensorInfo;
type Pair = { a: Tensor; b: Tensor };
const { sizeFromShape } = tf.util;

function matMul(
  { a, b, bias }: Pair & { bias?: Tensor },
  attrs: tf.BatchMatMulAttrs,
  backend: NativeBackend,
  output: Output,
) {
  if (!areFloats(a, b)) return undefined;
  const { transposeA = false, transposeB = false } = attrs;
  const [m, k] = transposeA ? a.shape.slice(-2).reverse() : a.shape.slice(-2);
  const [inner, n] = transposeB ? b.shape.slice(-2).reverse() : b.shape.slice(-2);
  const outer = tf.broadcast_util.assertAndGetBroadcastShape(a.shape.slice(0, -2), b.shape.slice(0, -2));
  const [aBatch, bBatch] = [a, b].map(({ shape }) => sizeFromShape(shape.slice(0, -2)));
  if (inner !== k || [aBatch, bBatch].some((batch) => batch !== 1 && batch !== sizeFromShape(outer))) return undefined;
  if (bias && !(areFloats(bias) && bias.shape.at(-1) === n && sizeFromShape(bias.shape) === n)) return undefined;
  const out = output([...outer, m, n]);
  const sizes = bBatch === 1 && !transposeA ? { m: aBatch * m, aBatch: 1 } : { m, aBatch };
  backend.call('matMul', { a, b, bias, out, ...sizes, n, k, bBatch, transposeA, transposeB });
  return out;
}

override(tf.BatchMatMul, matMul);

override<tf._FusedMatMulInputs & Pair, tf._FusedMatMulAttrs>(tf._FusedMatMul, (inputs, attrs, backend, output) => {
  const { activation = 'linear' } = attrs;
  if (!['linear', 'relu', 'sigmoid'].includes(activation)) return undefined;
  const out = matMul(inputs, attrs, backend, output);
  if (out && activation !== 'linear')
    backend.call('unary', { op: activation === 'relu' ? tf.Relu : tf.Sigmoid, x: out, out });
  return out;
});

for (const op of [tf.Add, tf.Sub, tf.Multiply, tf.RealDiv, tf.Maximum, tf.Minimum]) {
  override<Pair, unknown>(op, ({ a, b }, _, backend, output) => {
    if (!areFloats(a, b)) return undefined;
    const alike = tf.util.arraysEqual(a.shape, b.shape);
    const shape = alike ? a.shape : tf.broadcast_util.assertAndGetBroadcastShape(a.shape, b.shape);
    const out = output(shape);
    const views = alike
      ? { shape: [sizeFromShape(shape)], a, aStrides: [1], aOffset: 0, b, bStrides: [1], bOffset: 0 }
      : walk(shape, { a: broadcastView(a, shape.length), b: broadcastView(b, shape.length) });
    backend.call('binary', views, { op, out });
    return out;
  });
}

const unary = [
  tf.Exp,
  tf.Sigmoid,
  tf.Softplus,
  tf.Neg,
  tf.Abs,
  tf.Relu,
  tf.Square,
  tf.Sqrt,
  tf.Rsqrt,
  tf.Log,
  tf.Tanh,
  tf.Sin,
  tf.Cos,
];
for (const op of unary) {
  override<{ x: Tensor }, unknown>(op, ({ x }, _, backend, output) => {
    if (!areFloats(x)) return undefined;
    const out = output(x.shape);
    backend.call('unary', { op, x, out });
    return out;
  });
}

for (const op of [tf.Sum, tf.Mean]) {
  override<{ x: Tensor }, tf.SumAttrs>(op, ({ x }, { axis, keepDims }, backend, output) => {
    const axes = tf.util.parseAxisParam(axis, x.shape).sort((a, b) => a - b);
    if (!areFloats(x) || axes.length === 0 || axes.some((at, i) => at !== axes[0] + i)) return undefined;
    const [before, after] = [x.shape.slice(0, axes[0]), x.shape.slice(axes[0] + axes.length)];
    const n = sizeFromShape(axes.map((at) => x.shape[at]));
    const out = output([...before, ...(keepDims ? axes.map(() => 1) : []), ...after]);
    backend.call('sum', { x, out, outer: sizeFromShape(before), n, inner: sizeFromShape(after) });
    if (op === tf.Mean) {
      const sums = backend.values(out);
      for (let i = 0; i < sums.length; i++) sums[i] /= n;
    }
    return out;
  });
}

override<{ logits: Tensor }, tf.SoftmaxAttrs>(tf.Softmax, ({ logits }, { dim }, backend, output) => {
  const n = logits.shape.at(-1);
  if (!areFloats(logits) || !n || (dim !== -1 && dim !== logits.shape.length - 1)) return undefined;
  const out = output(logits.shape);
  backend.call('softmax', { x: logits, out, rows: sizeFromShape(logits.shape) / n, n });
  return out;
});
