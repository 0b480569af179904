import * as tf from '@tensorflow/tfjs';
import { type AttentionConfig, createAttention } from 'longspan';
import type { AttentionCase } from './dense-attention';
import { awaitRuns, randomTensor } from './measure';
import type { NodeContender } from './workload';

/** A whole attention layer on random inputs: its projections and any selection are inside the timing. */
export function layerContender(
  name: string,
  config: AttentionConfig,
  settings: AttentionCase,
  { training = false } = {},
): NodeContender {
  const [batch, heads, length, headDim] = settings.shape;
  const dim = heads * headDim;
  return {
    name,
    async measure() {
      const layer = createAttention({ ...config, dim, heads, causal: settings.causal, seed: 1 });
      const x = tf.variable(randomTensor([batch, length, dim], 1));
      const forward = () => layer.apply(x, { training }) as tf.Tensor;
      if (!settings.backward) return { seconds: await awaitRuns(forward, settings) };
      tf.dispose(forward()); // builds the layer, so that its weights get gradients
      const upstream = randomTensor(x.shape, 2);
      const step = () => tf.variableGrads(() => tf.sum<tf.Scalar>(tf.mul(forward(), upstream)));
      return { seconds: await awaitRuns(step, settings) };
    },
  };
}
