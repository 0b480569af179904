import * as tf from '@tensorflow/tfjs';
import { type AttentionConfig, createAttention } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { awaitRuns, randomTensor } from '../measure';
import type { NodeContender, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

/** A whole layer: projections, hashing, sorting and the merge of rounds are all inside the timing. */
function layerContender(name: string, config: AttentionConfig, settings: AttentionCase): NodeContender {
  const [, , length] = settings.shape;
  return {
    name,
    async measure() {
      const layer = createAttention({ ...config, dim, heads: 1, causal: settings.causal, seed: 1 });
      const x = tf.variable(randomTensor([1, length, dim], 1));
      const upstream = randomTensor(x.shape, 2);
      const forward = () => layer.apply(x, { training: true }) as tf.Tensor;
      tf.dispose(forward());
      const step = () => tf.variableGrads(() => tf.sum<tf.Scalar>(tf.mul(forward(), upstream)));
      return { seconds: await awaitRuns(step, settings) };
    },
  };
}

/** Reformer's whole layer against the dense kernel alone, at the settings of `experiments/reformer.ts retrieval`. */
export const reformer: Workload = (quick) =>
  [true, false].map((causal) => {
    const length = quick ? 256 : 16384;
    const settings: AttentionCase = { shape: [1, 1, length, dim], causal, backward: true, warmUp: 4, runs: 5 };
    const layers = [2, 4].map((rounds) =>
      layerContender(
        `Reformer layer, ${rounds} rounds`,
        { type: 'reformer', rounds, buckets: 256, chunkSize: 64 },
        settings,
      ),
    );
    return {
      title: `${causal ? 'causal' : 'bidirectional'}, one head of ${dim}, length ${length}, forward and backward`,
      baselines: [fused],
      contenders: [...layers, fusedAttention(fused, settings)],
    };
  });
