/** The native forms of the kernels that a training step needs besides attention and row moves. */
import { AdamW, JoinFlat, SplitFlat, SumOfSquares } from '../definitions/adamw';
import { differentiable, LinearCrossEntropy } from '../definitions/cross-entropy';
import { Dropout } from '../definitions/dropout';
import { Activation, ActivationGrad, Linear } from '../definitions/linear';
import { Norm, NormGrad } from '../definitions/norm';
import { Rotary } from '../definitions/rotary';
import { native } from './register';

native(Linear, ({ x, weight, bias }, _, backend, output) => {
  const [m, k] = x.shape;
  const [n] = weight.shape;
  const out = output([m, n]);
  const panels = backend.panels(weight);
  if (panels) {
    backend.call('packedLinear', { x, weight: panels.bytes, weightFormat: panels.format, bias, out, m, n, k });
    return out;
  }
  backend.call('matMul', {
    a: x,
    b: weight,
    bias,
    out,
    m,
    n,
    k,
    aBatch: 1,
    bBatch: 1,
    transposeA: false,
    transposeB: true,
  });
  return out;
});

native(Activation, ({ x, gate }, { activation }, backend, output) => {
  const out = output(x.shape);
  backend.call('activation', { x, gate, activation, out });
  return out;
});

native(ActivationGrad, ({ x, gate, dOut }, { activation }, backend, output) => {
  const [dx, dGate] = [output(x.shape), gate && output(x.shape)];
  backend.call('activationGrad', { x, gate, dOut, activation, dx, dGate });
  return dGate ? [dx, dGate] : [dx];
});

native(Norm, ({ x, gain, bias }, { epsilon, center }, backend, output) => {
  const [rows, dim] = x.shape;
  const out = output(x.shape);
  backend.call('norm', { x, gain, bias, epsilon, center, rows, dim, out });
  return out;
});

native(NormGrad, (inputs, attrs, backend, output) => {
  const [rows, dim] = inputs.x.shape;
  const [dx, dGain, dBias] = [output([rows, dim]), output([dim]), output([dim])];
  backend.call('normGrad', { ...inputs, ...attrs, rows, dim, dx, dGain, dBias });
  return [dx, dGain, dBias];
});

native(Dropout, (inputs, attrs, backend, output) => {
  const [rows, dim] = inputs.x.shape;
  const out = output([rows, dim]);
  backend.call('dropout', { ...inputs, ...attrs, rows, dim, out });
  return out;
});

native(Rotary, ({ x, cos, sin }, { inverse }, backend, output) => {
  const [batch, heads, length, dim] = x.shape;
  const out = output(x.shape);
  backend.call('rotary', { x, cos, sin, inverse, batch, heads, length, half: dim / 2, tableBatch: cos.shape[0], out });
  return out;
});

native(LinearCrossEntropy, (inputs, { gradients, frozenWeight }, backend, output) => {
  const [rows, dim] = inputs.x.shape;
  const [total, losses] = [output([]), output([rows])];
  const wanted = differentiable.map((name) =>
    gradients && inputs[name] && !(frozenWeight && name === 'weight') ? output(inputs[name].shape) : undefined,
  );
  const [dx, dWeight, dBias, dOwn] = wanted;
  backend.call('linearCrossEntropy', {
    ...inputs,
    rows,
    dim,
    classes: inputs.weight.shape[0],
    losses,
    dx,
    dWeight,
    dBias,
    dOwn,
  });
  backend.call('sum', { x: losses, outer: 1, n: rows, inner: 1, out: total });
  return [total, losses, ...wanted.filter((gradient) => gradient !== undefined)];
});

native(AdamW, (inputs, attrs, backend, output) => {
  const { shape } = inputs.value;
  const [newValue, newMean, newSquare] = [output(shape), output(shape), output(shape)];
  backend.call('adamW', { ...inputs, ...attrs, newValue, newMean, newSquare });
  return [newValue, newMean, newSquare];
});

native(SumOfSquares, ({ x }, _, backend, output) => {
  const out = output([]);
  backend.call('sumOfSquares', { x, out });
  return out;
});

native(JoinFlat, (inputs, _, backend, output) => {
  const parts = Object.values(inputs);
  const flat = output([parts.reduce((sum, { size }) => sum + size, 0)]);
  const values = backend.values(flat);
  let at = 0;
  for (const part of parts) {
    values.set(backend.values(part), at);
    at += part.size;
  }
  return flat;
});

native(SplitFlat, ({ flat }, { shapes }, backend, output) => {
  const values = backend.values(flat);
  let at = 0;
  return shapes.map((shape) => {
    const part = output(shape);
    const into = backend.values(part);
    into.set(values.subarray(at, at + into.length));
    at += into.length;
    return part;
  });
});
