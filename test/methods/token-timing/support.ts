import * as tf from '@tensorflow/tfjs';
import { expect, vi } from 'vitest';
import { Tokenizer } from '../../../src';
import { Random } from '../../../src/data/random';
import { byteAlphabet } from '../../../src/data/tokenizers/byte-alphabet';
import { createModel } from '../../inference/support';

/** A byte-level tokenizer of just these tokens, each a string of bytes. A merge is two of them. */
export function tokenizerOf(tokens, merges = []) {
  const spell = (bytes) => [...bytes].map((byte) => byteAlphabet[byte.charCodeAt(0)]).join('');
  const { tokenizer } = Tokenizer.bytes().toJSON();
  tokenizer.model.vocab = Object.fromEntries(tokens.map((token, id) => [spell(token), id]));
  tokenizer.model.merges = merges.map((pair) => pair.map(spell));
  return Tokenizer.fromJSON(tokenizer);
}

export const modelOf = (tokenizer, options = {}) =>
  createModel({ tokenizer, vocabularySize: tokenizer.size, dim: 8, heads: 2, layers: 1, ...options });

/** A model that gives these probabilities whatever it has read. */
export function constantModel(probabilities, tokenizer?, options = {}) {
  const sizes = { vocabularySize: probabilities.length, dim: 2, heads: 1, layers: 1, maxLength: 256 };
  const model = createModel({ tokenizer, ...sizes, ...options });
  tf.tidy(() => {
    model.weights.get('finalNorm.weight').assign(tf.zeros([2]));
    model.weights.get('finalNorm.bias').assign(tf.tensor1d([1, 0]));
    model.weights.get('output.weight').assign(tf.tensor2d(probabilities.map((p) => [Math.max(-99, Math.log(p)), 0])));
  });
  return model;
}

/** With this, tokens are drawn by `Random.choose`, which `enumerate` follows. No vocabulary here is cut by it. */
export const listed = { topK: 1000 };

/** Calls `run` once for every way that its random choices can fall, and gives each result with its probability. */
export async function enumerate(run) {
  const outcomes = [];
  const pending = [[]];
  const spy = vi.spyOn(Random.prototype, 'choose');
  try {
    while (pending.length > 0) {
      const [forced, taken] = [pending.pop(), []];
      let chance = 1;
      spy.mockImplementation((probabilities) => {
        const [first, ...others] = [...probabilities.keys()].filter((i) => probabilities[i] > 1e-12);
        if (taken.length >= forced.length) pending.push(...others.map((i) => [...taken, i]));
        taken.push(forced[taken.length] ?? first);
        chance *= probabilities[taken.at(-1)];
        return taken.at(-1);
      });
      outcomes.push({ ...(await run()), chance });
    }
  } finally {
    spy.mockRestore();
  }
  expect(meanOf(outcomes, () => 1)).toBeCloseTo(1, 9);
  return outcomes;
}

export const meanOf = (outcomes, measure) => outcomes.reduce((sum, one) => sum + one.chance * measure(one), 0);
