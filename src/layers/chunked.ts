/** Chunking (Kitaev et al., "Reformer: The Efficient Transformer", 2020, eq. 10). */

import { withoutGradient } from '../kernels/autodiff';
import { isRecording } from '../kernels/kernel';
import { recordStep, rehearse } from '../kernels/recompute';
import * as tf from '../kernels/tf';

/**
 * `apply(x)`, `size` rows at a time, for a function that treats each row alone and draws nothing at random. The
 * backward pass computes each slice again, so the function's inner activations never exist for more than one.
 */
export function inChunks(apply: (x: tf.Tensor2D) => tf.Tensor2D, x: tf.Tensor2D, size: number): tf.Tensor2D {
  const [rows] = x.shape;
  if (rows <= size) return apply(x);
  const starts = Array.from({ length: Math.ceil(rows / size) }, (_, i) => i * size);
  const slice = (all: tf.Tensor, start: number) => tf.slice(all, start, Math.min(size, rows - start)) as tf.Tensor2D;
  const applyAt = (start: number) => tf.tidy(() => apply(slice(x, start)));
  if (!isRecording()) return tf.tidy(() => tf.concat(starts.map(applyAt)));

  return tf.tidy(() => {
    const { results, variables } = rehearse(() => [applyAt(0)]);
    const y = withoutGradient(() => tf.concat([...results, ...starts.slice(1).map(applyAt)]));
    recordStep({
      name: 'Chunked',
      x,
      variables,
      outputs: [y],
      saved: [x],
      gradient([dy], [input], sums) {
        const parts = starts.map((start) => {
          const [some, dSome] = [slice(input, start), slice(dy, start)];
          const { result, dx } = sums.pullBack((part) => [apply(part)], some, [dSome], variables);
          tf.dispose([some, dSome, result]);
          return dx;
        });
        return tf.concat(parts);
      },
    });
    return y as tf.Tensor2D;
  });
}
