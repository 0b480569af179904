/** Small models with what newer architectures add to the block. */
import * as tf from '@tensorflow/tfjs';
import { CausalLM } from '../../src';
import { own } from '../api/support';
import { randomValues } from '../support/reference';

export const ids = Array.from({ length: 40 }, (_, i) => (i * i + 3 * i) % 11);
export const small = {
  vocabularySize: 12,
  dim: 16,
  heads: 4,
  keyHeads: 2,
  headDim: 8,
  layers: 3,
  norm: 'rms',
  rotaryBase: 50,
};
const gemma = {
  queryKeyNorm: true,
  branchOutputNorm: true,
  activation: 'geglu',
  attentionScale: 0.6,
  slidingWindow: { size: 5, layers: [0, 2], rotaryBase: 7 },
};
export const variants = {
  Gemma: gemma,
  Qwen3: { queryKeyNorm: true, activation: 'swiglu' },
  YaRN: { activation: 'geglu', rotaryScaling: { type: 'yarn', factor: 8, originalLength: 16 } },
  Mistral: { slidingWindow: { size: 5 } },
};

/** Weights large enough for attention to matter. */
export function build(options) {
  const model = own(new CausalLM({ ...small, ...options }));
  for (const [seed, weight] of [...model.weights.values()].entries())
    tf.tidy(() => weight.assign(tf.add(weight, tf.tensor(randomValues(weight.size, seed, 0.3), weight.shape))));
  return model;
}
