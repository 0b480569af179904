/** One addon function serves both attention kernels: it reads runs of keys if there are any. */

import {
  AttentionColumns,
  type AttentionInputs,
  FusedAttention,
  FusedAttentionGrad,
  type ScoreInputs,
} from '../definitions/attention';
import { IndexedAttention, IndexedAttentionGrad, type IndexedInputs } from '../definitions/indexed-attention';
import type * as tf from '../tf';
import type { NativeBackend } from './backend';
import { native, type Output } from './register';

export function sizesOf({ q, k, v, keyPositions, runs, keyMarks }: ScoreInputs & Partial<IndexedInputs>) {
  const [batch, heads, queries, dim] = q.shape;
  const [, keyHeads, keys] = k.shape;
  const listing = runs && { runHeads: runs.shape[1], runsEach: runs.shape[3], rules: keyMarks?.shape[2] ?? 0 };
  return {
    batch,
    heads,
    queries,
    dim,
    keyHeads,
    keys,
    valueDim: v?.shape[3] ?? 0,
    positionHeads: keyPositions?.shape[1] ?? 1,
    ...listing,
  };
}

/** A cache's own storage, if it is in float16. */
function halvesOf(backend: NativeBackend, keys: tf.TensorInfo, values: tf.TensorInfo) {
  const [k, v] = [backend.halves(keys), backend.halves(values)];
  return k && v && { k, v };
}

function forward(inputs: AttentionInputs, attrs: object, backend: NativeBackend, output: Output): tf.TensorInfo[] {
  const sizes = sizesOf(inputs);
  const rows = inputs.q.shape.slice(0, 3);
  const [out, lse] = [output([...rows, sizes.valueDim]), output(rows)];
  backend.call('attention', inputs, attrs, sizes, { out, lse }, halvesOf(backend, inputs.k, inputs.v));
  return [out, lse];
}

function backward(inputs: AttentionInputs, attrs: object, backend: NativeBackend, output: Output): tf.TensorInfo[] {
  const { q, k, v, bias } = inputs;
  const gradients = [q, k, v, ...(bias ? [bias] : [])].map(({ shape }) => output(shape));
  const [dq, dk, dv, dBias] = gradients;
  backend.call('attentionGrad', { ...inputs, ...attrs, ...sizesOf(inputs), dq, dk, dv, dBias });
  return gradients;
}

native(FusedAttention, forward);
native(FusedAttentionGrad, backward);
native(IndexedAttention, forward);
native(IndexedAttentionGrad, backward);

native(AttentionColumns, (inputs, attrs, backend, output) => {
  const shape = inputs.k.shape.slice(0, 3);
  const [sums, peaks] = [output(shape), output(shape)];
  backend.call('attentionColumns', { ...inputs, ...attrs, ...sizesOf(inputs), sums, peaks });
  return [sums, peaks];
});
