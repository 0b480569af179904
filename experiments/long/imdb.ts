/**
 * The sentiment of IMDb reviews (Maas et al., 2011) from their first 4,096 bytes, as in Long Range Arena. Of the training
 * file, 1,000 reviews validate; 2,000 of the test file test. Inference is timed on four reviews of the full length.
 */
import { readFileSync } from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { BERTClassifier } from '../../src';
import { Random } from '../../src/data/random';
import { dataPath } from '../command';
import { type Learner, type Row, type Task, window } from './task';

const [maxLength, validationSize, testSize] = [4096, 1000, 2000];
/** Whole reviews alone leave every type at chance in the time given, so most of it goes to their last bytes. */
const stages = [
  { length: 192, batchSize: 32, learningRate: 0.006, schedule: 'constant' },
  { length: maxLength, batchSize: 8, learningRate: 0.001, schedule: 'linear' },
] as const;

function reviews(name: string) {
  const lines = String(gunzipSync(readFileSync(dataPath(`imdb/${name}.jsonl.gz`))))
    .trimEnd()
    .split('\n');
  return Array.from(new Random(0).permutation(lines.length), (i) => {
    const { text, label } = JSON.parse(lines[i]) as { text: string; label: string };
    return { text: Int32Array.from(Buffer.from(text).subarray(0, maxLength)), label: String(label) };
  });
}

function learnerOf(all: ReturnType<typeof reviews>, { attention, compression }: Row, seed: number): Learner {
  const sizes = { vocabularySize: 256, dim: 32, heads: 1, layers: 2, ffnDim: 64, maxLength, dropout: 0 };
  const labels = [...new Set(all.map(({ label }) => label))].sort();
  const model = new BERTClassifier({ ...sizes, labels, attention, compression, seed });
  const recipe = { warmupSteps: 10, weightDecay: 0, validation: 0, tokenDropout: 0, progress: false };
  const timed = all.filter(({ text }) => text.length === maxLength).map(({ text }) => text);
  return {
    async train(stage, maxSeconds) {
      const { length, ...own } = stages[stage];
      const examples = all.slice(validationSize).map(({ text, label }) => ({ text: text.subarray(-length), label }));
      return (await model.fit(examples, { ...recipe, ...own, maxSeconds })).steps;
    },
    async quality(part) {
      const examples = part === 'test' ? reviews('test').slice(0, testSize) : all.slice(0, validationSize);
      const found = await model.classifyBatch(examples.map(({ text }) => text));
      return found.filter(({ label }, i) => label === examples[i].label).length / examples.length;
    },
    inference: () => () => model.classifyBatch(timed.slice(0, 4)),
    dispose: () => model.dispose(),
  };
}

export const imdb: Task = {
  title: 'IMDb as bytes, up to 4K',
  metric: 'Accuracy',
  seconds: 45,
  stages: [0.8, 0.2],
  rows: {
    dense: { attention: 'dense' },
    window: { attention: window(256) },
    nystrom: { attention: 'nystrom' },
    mra: { attention: { type: 'mra', preset: 'long' } },
    vcc: { attention: 'dense', compression: { type: 'vcc', preset: 'long' } },
  },
  async prepare() {
    const all = reviews('train');
    return (row, seed) => learnerOf(all, row, seed);
  },
};
