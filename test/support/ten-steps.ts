/** Short runs of every attention type, which all backends should agree on. */
import { expect } from 'vitest';
import { attentionTypes, BERT4Rec, CausalLM, SADA, SASRec, syntheticInteractions } from '../../src';
import { small } from '../methods/sada/support';

const data = syntheticInteractions({ users: 8, items: 30 });
const text = Array.from({ length: 90 }, (_, i) => (i * i + (i >> 2)) % 11);
const sizes = { dim: 8, heads: 2, layers: 1, maxLength: 24, dropout: 0.1, seed: 1 };
const recipe = { maxSteps: 10, learningRate: 0.01, warmupSteps: 0, keepBest: false, progress: false };
/** Where a type's defaults are too large for a software adapter. */
const smaller = { lisa: { books: 2, codewords: 8 } };

async function lossesOf(model, given, options) {
  const losses = [];
  await model.fit(given, { ...recipe, ...options, onStep: ({ loss }) => losses.push(loss) });
  expect(losses).toHaveLength(10);
  return losses;
}

export const runs = {
  ...Object.fromEntries(
    Object.entries(attentionTypes).map(([type, { causal }]) => [
      `${causal ? 'SASRec' : 'BERT4Rec'} with ${type} attention`,
      async () => {
        const attention = { type, ...smaller[type] };
        const model = new (causal ? SASRec : BERT4Rec)({ ...sizes, items: data.items, attention });
        return lossesOf(model, data, { batchSize: 2 }).finally(() => model.dispose());
      },
    ]),
  ),
  async 'a language model, and what it then generates'() {
    const model = new CausalLM({ ...sizes, vocabularySize: 11, positions: 'rotary' });
    const losses = await lossesOf(model, text, { batchSize: 2 });
    const generated = await model.generateBatch([text.slice(0, 20), text.slice(3, 6)], { maxTokens: 8 });
    model.dispose();
    return [...losses, ...generated.flatMap(({ ids }) => ids)];
  },
  async SADA() {
    const base = new CausalLM({ ...sizes, dropout: 0, vocabularySize: 11, positions: 'rotary' });
    const sada = new SADA(base, small);
    const losses = await lossesOf(sada, text, { batchSize: 2, length: 20, mseWeight: 100, klWeight: 100 });
    for (const part of [sada, base]) part.dispose();
    return losses;
  },
};
