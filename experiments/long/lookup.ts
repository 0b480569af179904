/**
 * Lookup for encoders. The first token asks for one of 4 keys, each hidden among filler in one token with one of 8 values.
 * Every row starts as a dense classifier on 12 tokens, where attention finds the keys soonest, goes on at 128, and ends at
 * the length at which it is tested and timed.
 */
import { BERTClassifier, type LabelledInput } from '../../src';
import { deriveSeed, Random } from '../../src/data/random';
import { type Learner, type Row, type Task, window } from './task';

const [keys, values, fillers, testSize] = [4, 8, 16, 200];
const stageTokens = 3 * 2 ** 17;
const labels = Array.from({ length: values }, (_, value) => `${value}`);

function lookups(count: number, length: number, random: Random): LabelledInput[] {
  return Array.from({ length: count }, () => {
    const text = new Int32Array(length).map(() => random.below(fillers));
    const [asked, places, order] = [random.below(keys), random.distinct(keys, length - 1), random.permutation(keys)];
    const answers = places.map(() => random.below(values));
    text[0] = fillers + asked;
    for (const [key, value] of answers.entries()) text[1 + places[order[key]]] = fillers + keys + key * values + value;
    return { text, label: labels[answers[asked]] };
  });
}

function learnerOf(length: number, { attention, compression }: Row, seed: number): Learner {
  const sizes = {
    vocabularySize: fillers + keys + keys * values,
    dim: 32,
    heads: 2,
    layers: 2,
    ffnDim: 64,
    dropout: 0,
  };
  let model = new BERTClassifier({ ...sizes, labels, maxLength: 128, positions: 'learned', pooling: 'first', seed });
  const stages = [
    { length: 12, batchSize: 32, learningRate: 0.004, schedule: 'constant' },
    { length: 128, batchSize: 16, learningRate: 0.002, schedule: 'linear' },
    { length, batchSize: 2, learningRate: 0.0005, schedule: 'linear' },
  ] as const;
  const replace = (next: BERTClassifier) => {
    model.dispose();
    model = next;
  };
  const texts = (examples: LabelledInput[]) => examples.map(({ text }) => text);
  return {
    async train(stage, maxSeconds) {
      if (stage === stages.length - 1) {
        replace(model.withAttention(attention));
        replace(model.withCompression(compression ?? 'none', { maxLength: length }));
      }
      const { length: own, ...recipe } = stages[stage];
      const examples = lookups(stageTokens / own, own, new Random(deriveSeed(seed, 'training', stage)));
      const plain = { warmupSteps: 10, weightDecay: 0, validation: 0, tokenDropout: 0, progress: false };
      return (await model.fit(examples, { ...recipe, ...plain, maxSeconds })).steps;
    },
    async quality(part) {
      const examples = lookups(testSize, length, new Random(deriveSeed(0, part)));
      const found = await model.classifyBatch(texts(examples));
      return found.filter(({ label }, i) => label === examples[i].label).length / testSize;
    },
    inference() {
      const timed = texts(lookups(1, length, new Random(0)));
      return () => model.classifyBatch(timed);
    },
    dispose: () => model.dispose(),
  };
}

export const lookup = (length: number): Task => ({
  title: `Lookup at ${length / 1024}K`,
  metric: 'Accuracy',
  seconds: 14,
  stages: [0.4, 0.25, 0.35],
  rows: {
    dense: { attention: 'dense' },
    window: { attention: window(512) },
    mra: { attention: { type: 'mra', preset: 'long' } },
    vcc: { attention: 'dense', compression: { type: 'vcc', preset: 'long' } },
    nystrom: { attention: 'nystrom' },
  },
  prepare: async () => (row, seed) => learnerOf(length, row, seed),
});
