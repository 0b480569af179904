import { AttentionColumns, FusedAttention, FusedAttentionGrad, type ScoreInputs } from '../definitions/attention';
import { native } from './register';

function sizesOf({ q, k, keyPositions }: ScoreInputs, valueDim = 0) {
  const [batch, heads, queries, dim] = q.shape;
  const [, keyHeads, keys] = k.shape;
  return { batch, heads, queries, dim, keyHeads, keys, valueDim, positionHeads: keyPositions?.shape[1] ?? 1 };
}

native(FusedAttention, (inputs, attrs, backend, output) => {
  const sizes = sizesOf(inputs, inputs.v.shape[3]);
  const rows = inputs.q.shape.slice(0, 3);
  const [out, lse] = [output([...rows, sizes.valueDim]), output(rows)];
  backend.call('attention', { ...inputs, ...attrs, ...sizes, out, lse });
  return [out, lse];
});

native(FusedAttentionGrad, (inputs, attrs, backend, output) => {
  const { q, k, v, bias } = inputs;
  const gradients = [q, k, v, ...(bias ? [bias] : [])].map(({ shape }) => output(shape));
  const [dq, dk, dv, dBias] = gradients;
  backend.call('attentionGrad', { ...inputs, ...attrs, ...sizesOf(inputs, v.shape[3]), dq, dk, dv, dBias });
  return gradients;
});

native(AttentionColumns, (inputs, attrs, backend, output) => {
  const shape = inputs.k.shape.slice(0, 3);
  const [sums, peaks] = [output(shape), output(shape)];
  backend.call('attentionColumns', { ...inputs, ...attrs, ...sizesOf(inputs), sums, peaks });
  return [sums, peaks];
});
