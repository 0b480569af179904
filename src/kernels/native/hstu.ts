import { gapClasses } from '../../data/gaps';
import { PointwiseAttention, PointwiseAttentionGrad, type PointwiseInputs } from '../definitions/hstu';
import { native } from './register';

function sizesOf({ q, k, bias }: PointwiseInputs) {
  const [batch, heads, queries, dim] = q.shape;
  return { batch, heads, queries, dim, keys: k.shape[2], distances: bias.size - gapClasses };
}

native(PointwiseAttention, (inputs, { window }, backend, output) => {
  const out = output(inputs.q.shape);
  backend.call('pointwiseAttention', { ...inputs, ...sizesOf(inputs), window, out });
  return out;
});

native(PointwiseAttentionGrad, (inputs, { window }, backend, output) => {
  const [dq, dk, dv, dBias] = [inputs.q, inputs.k, inputs.v, inputs.bias].map(({ shape }) => output(shape));
  backend.call('pointwiseAttentionGrad', { ...inputs, ...sizesOf(inputs), window, dq, dk, dv, dBias });
  return [dq, dk, dv, dBias];
});
