import {
  CauchyAttention,
  CauchyAttentionGrad,
  cauchySizes,
  inverseEpsilon as epsilon,
  RunningMean,
} from '../definitions/zeta/cauchy';
import { ZOrderCodes, ZOrderWindows } from '../definitions/zeta/z-order';
import { native } from './register';

native(ZOrderCodes, ({ x }, attrs, backend, output) => {
  const [rows, width] = x.shape;
  const codes = output([rows], 'int32');
  backend.call('zOrderCodes', { x, ...attrs, rows, width, codes });
  return codes;
});

native(ZOrderWindows, (inputs, attrs, backend, output) => {
  const [batch, heads, queries] = inputs.places.shape;
  const [, keyHeads, keys] = inputs.order.shape;
  const indices = output([batch, heads, queries, attrs.neighbours], 'int32');
  backend.call('zOrderWindows', { ...inputs, ...attrs, batch, heads, queries, keyHeads, keys, indices });
  return indices;
});

native(CauchyAttention, (inputs, attrs, backend, output) => {
  const sizes = cauchySizes(inputs);
  const out = output([...inputs.q.shape.slice(0, 3), sizes.valueDim]);
  backend.call('cauchyAttention', { ...inputs, ...attrs, ...sizes, epsilon, out });
  return out;
});

native(CauchyAttentionGrad, (inputs, attrs, backend, output) => {
  const { q, k, v, gammaSquared, meanK, meanV } = inputs;
  const gradients = [q, k, v, gammaSquared, meanK, meanV].flatMap((input) => (input ? output(input.shape) : []));
  const [dq, dk, dv, dGammaSquared, dMeanK, dMeanV] = gradients;
  const outputs = { dq, dk, dv, dGammaSquared, dMeanK, dMeanV };
  backend.call('cauchyAttentionGrad', { ...inputs, ...attrs, ...cauchySizes(inputs), epsilon, ...outputs });
  return gradients;
});

native(RunningMean, ({ x }, attrs, backend, output) => {
  const [batch, heads, length, dim] = x.shape;
  const out = output(x.shape);
  backend.call('runningMean', { x, ...attrs, rows: batch * heads, length, dim, out });
  return out;
});
