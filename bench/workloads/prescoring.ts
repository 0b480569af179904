import * as tf from '@tensorflow/tfjs';
import { type AttentionConfig, createAttention } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { awaitRuns, randomTensor } from '../measure';
import type { NodeContender, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';
const type = 'prescoring';

/** experiments/prescoring.ts measures the quality of the same rows. */
const sizes = { type, keep: 1024, blockSize: 64, samples: 64, exactLength: 1024 } as const;
const subset = { type, subsetOnly: true, keep: 256, exactLength: 512 } as const;
const rows: Record<string, AttentionConfig> = {
  'subset only, leverage': { ...subset, scorer: 'leverage' },
  'subset only, norm': { ...subset, scorer: 'norm' },
  'subset only, k-means, 4 clusters': { ...subset, clusters: 4 },
  leverage: { ...sizes, scorer: 'leverage' },
  'k-means, 4 clusters': { ...sizes, clusters: 4 },
  'plain HyperAttention': { ...sizes, scorer: 'none' },
  defaults: { type },
  "the paper's preset": { type, preset: 'paper' },
};

/** A whole layer: projections, scoring, hashing, sorting and attention are all inside the timing. */
function layerContender(name: string, config: AttentionConfig, settings: AttentionCase): NodeContender {
  return {
    name,
    async measure() {
      const layer = createAttention({ ...config, dim, heads: 1, causal: settings.causal, seed: 1 });
      const [input, upstream] = [1, 2].map((seed) => randomTensor([1, settings.shape[2], dim], seed));
      const x = tf.variable(input);
      const loss = () => tf.sum<tf.Scalar>(tf.mul(layer.apply(x) as tf.Tensor, upstream));
      tf.tidy(() => void loss()); // builds the layer, so that its weights get gradients
      return { seconds: await awaitRuns(() => tf.variableGrads(loss), settings) };
    },
  };
}

/** The whole layer against the dense kernel alone, which can only favour dense. */
export const prescoring: Workload = (quick) =>
  [false, true].map((causal) => {
    const length = quick ? 1100 : 16384;
    const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 3, runs: 7 };
    const settings: AttentionCase = { shape: [1, 1, length, dim], causal, backward: true, ...repeats };
    const chosen = Object.entries(rows).slice(0, quick ? 1 : undefined);
    return {
      title: `${causal ? 'causal' : 'bidirectional'}, one head of ${dim}, length ${length}, forward and backward`,
      baselines: [fused],
      contenders: [
        ...chosen.map(([name, config]) => layerContender(name, config, settings)),
        fusedAttention(fused, settings),
      ],
    };
  });
