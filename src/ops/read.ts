import type * as tf from '../kernels/tf';

/** A float tensor's values, awaited rather than read synchronously. The tensor is disposed either way. */
export function readAndDispose(tensor: tf.Tensor): Promise<Float32Array> {
  return tensor.data<'float32'>().finally(() => tensor.dispose());
}
