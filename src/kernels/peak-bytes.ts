/** The peak of tensor memory, on any backend. */
import * as tf from './tf';

/**
 * The most bytes that tensors made during `work` held at one time. `tf.profile` would count a buffer again for each
 * reshape or saved copy that shares it, which favours methods that happen to make few views.
 */
export async function peakBytes(work: () => Promise<unknown>): Promise<number> {
  const engine = tf.engine();
  const { trackTensor, removeDataId } = engine;
  const sizes = new Map<object, number>();
  let [held, peak] = [0, 0];
  engine.trackTensor = (tensor, backend) => {
    if (!engine.state.tensorInfo.has(tensor.dataId)) {
      const bytes = tensor.size * tf.util.bytesPerElement(tensor.dtype);
      sizes.set(tensor.dataId, bytes);
      held += bytes;
      peak = Math.max(peak, held);
    }
    trackTensor.call(engine, tensor, backend);
  };
  engine.removeDataId = (dataId, backend) => {
    held -= sizes.get(dataId) ?? 0;
    sizes.delete(dataId);
    removeDataId.call(engine, dataId, backend);
  };
  try {
    await work();
    return peak;
  } finally {
    Object.assign(engine, { trackTensor, removeDataId });
  }
}
