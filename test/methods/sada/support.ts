import * as tf from '@tensorflow/tfjs';
import { CausalLM, SADA } from '../../../src';
import { Random } from '../../../src/data/random';
import { randomTensor, read } from '../../support/reference';

export const sizes = { vocabularySize: 11, dim: 8, layers: 2, heads: 2, keyHeads: 1, ffnDim: 12, maxLength: 32 };
export const small = { window: 8, sinks: 1, stride: 4, chunkSize: 2, queries: 3, headDim: 2, tau: 2 };

export function tokensOf(length, seed = 1) {
  const random = new Random(seed);
  return Int32Array.from({ length }, () => random.below(sizes.vocabularySize));
}

export const baseOf = (options = {}) => new CausalLM({ ...sizes, ...options });

/** Adapters that change the model, as trained ones do. */
export function active(base, options = {}) {
  const sada = new SADA(base, { ...small, ...options });
  for (const [i, [name, weight]] of [...sada.weights].entries())
    if (name.endsWith('.up')) tf.tidy(() => weight.assign(randomTensor(weight.shape, i, 0.3)));
  return sada;
}

export const valuesOf = (compute) => read(tf.tidy(compute));
export const weightsOf = (model) =>
  Promise.all([...model.weights.values()].map(async (weight) => [...(await weight.data())]));
export const distance = (a, b) => a.reduce((most, value, i) => Math.max(most, Math.abs(value - b[i])), 0);
