import * as tf from '@tensorflow/tfjs';
import { CausalLM } from '../../src';
import { own } from '../api/support';
import { randomTensor } from '../support/reference';

export const vocabularySize = 13;

/** A model whose weights are large enough for every token of the context to matter. */
export function createModel(options = {}) {
  const defaults = { vocabularySize, dim: 16, layers: 2, heads: 4, maxLength: 32, tieEmbeddings: false };
  const model = own(new CausalLM({ ...defaults, ...options }));
  [...model.weights.values()].forEach((variable, seed) => {
    if (variable.rank === 2) tf.tidy(() => variable.assign(randomTensor(variable.shape, seed, 0.4)));
  });
  return model;
}

export const tokens = (length, seed = 0) =>
  Array.from({ length }, (_, i) => (i * i + 5 * i + 3 * seed) % vocabularySize);

/** The logits after the last token, by a full pass. */
export const lastLogits = (model, ids) => tf.tidy(() => model.logits(ids).arraySync().at(-1));
