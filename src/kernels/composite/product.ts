import * as tf from '../tf';

/**
 * `tf.matMul` on matrices or equal batches of them. The wasm backend is ten times faster on one untransposed pair
 * than on anything else, so there the product is brought into that form.
 */
export function product(a: tf.Tensor, b: tf.Tensor, transposeA = false, transposeB = false): tf.Tensor {
  if (tf.getBackend() !== 'wasm') return tf.matMul(a, b, transposeA, transposeB);
  return tf.tidy(() => {
    const flip = (x: tf.Tensor) => tf.transpose(x, x.rank === 2 ? [1, 0] : [0, 2, 1]);
    const left = transposeA ? flip(a) : a;
    const right = transposeB ? flip(b) : b;
    if (a.rank === 2 || (left.size / left.shape[0]) * (right.shape[2] ?? 1) < 32768) return tf.matMul(left, right);
    // There a slice, and so tf.unstack, copies the whole of its input each time. A gather does not.
    const one = (x: tf.Tensor, i: number) => tf.gather(x, [i]);
    return tf.concat(
      Array.from({ length: left.shape[0] }, (_, i) => tf.tidy(() => tf.matMul(one(left, i), one(right, i)))),
    );
  });
}
