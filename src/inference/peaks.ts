import * as tf from '../kernels/tf';
import { attend, attentionColumns } from '../ops/attention';
import { readAndDispose } from '../ops/read';
import type { Pace } from './pace';

/**
 * The most attention that each key gets from any head and row of `q`, in one softmax over all the parts and without
 * building the map. All are NaN if any attention is.
 * @param q [1, heads, queries, headDim]
 * @param parts Each [1, keyHeads, tokens, headDim].
 */
export async function peakAttention(q: tf.Tensor4D, parts: readonly tf.Tensor4D[], pace: Pace): Promise<Float32Array> {
  const peaks = new Float32Array(parts.reduce((sum, { shape }) => sum + shape[2], 0));
  // Only the softmax's denominator is wanted, so the values are the narrowest there can be.
  const inputsOf = (k: tf.Tensor4D) => ({ q, k, v: tf.fill([...k.shape.slice(0, 3), 1], 0) });
  const held: tf.Tensor[] = [];
  try {
    for (const k of parts) {
      held.push(tf.tidy(() => attend(inputsOf(k), {}).lse));
      await pace.rest(0, 1);
    }
    if (parts.length === 0) return peaks;
    const lse = tf.tidy(() => tf.logSumExp(tf.stack(held), 0));
    held.push(lse);
    // A kernel's maximum may pass over NaN, which its sums do not.
    if ((await lse.data<'float32'>()).some(Number.isNaN)) return peaks.fill(NaN);
    let start = 0;
    for (const k of parts) {
      const byHead = await readAndDispose(tf.tidy(() => attentionColumns(inputsOf(k), lse, {}).peaks));
      const tokens = k.shape[2];
      for (let i = 0; i < byHead.length; i++)
        peaks[start + (i % tokens)] = Math.max(peaks[start + (i % tokens)], byHead[i]);
      start += tokens;
      await pace.rest(0, 1);
    }
    return peaks;
  } finally {
    tf.dispose(held);
  }
}
