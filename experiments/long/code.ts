/**
 * A language model of source code: the unminified bundle of the installed TensorFlow.js, without its block comments and
 * indentation, in 1,024 subwords. Of every ten stretches of 32K characters, one is for validation and one for the test.
 */
import { readFileSync } from 'node:fs';
import { type AttentionConfig, CausalLM, Tokenizer } from '../../src';
import { readAndDispose } from '../../src/ops/read';
import { type Learner, type Row, type Task, window } from './task';

const [stretch, shortLength, stepTokens] = [2 ** 15, 256, 4096];

function corpus() {
  const source = readFileSync(require.resolve('@tensorflow/tfjs/dist/tf.es2017.js'), 'utf8');
  const text = source.replace(/\/\*[\s\S]*?\*\//g, '').replace(/^\s+/gm, '');
  const parts = { training: '', validation: '', test: '' };
  for (let i = 0; i * stretch < text.length; i++) {
    const part = i % 10 === 4 ? 'validation' : i % 10 === 9 ? 'test' : 'training';
    parts[part] += text.slice(i * stretch, (i + 1) * stretch);
  }
  const tokenizer = Tokenizer.train(parts.training, { vocabularySize: 1024 });
  const ids = (part: string) => Int32Array.from(tokenizer.encode(part));
  return {
    size: tokenizer.size,
    training: ids(parts.training),
    validation: ids(parts.validation),
    test: ids(parts.test),
  };
}

function learnerOf(data: ReturnType<typeof corpus>, length: number, row: Row, seed: number): Learner {
  const sizes = { vocabularySize: data.size, dim: 64, heads: 2, layers: 2, ffnDim: 128, maxLength: length };
  let model = new CausalLM({ ...sizes, attention: row.start ?? row.attention, seed });
  const stages = [
    { length: shortLength, batchSize: stepTokens / shortLength, learningRate: 0.01, schedule: 'constant' },
    { length, batchSize: 1, learningRate: 0.006, schedule: 'linear', decayTo: 0.02 },
  ] as const;
  return {
    async train(stage, maxSeconds) {
      if (stage > 0) {
        const earlier = model;
        model = earlier.withAttention(row.attention);
        earlier.dispose();
      }
      return (await model.fit(data.training, { ...stages[stage], maxSeconds, warmupSteps: 10, progress: false })).steps;
    },
    quality: async (part) => (await model.evaluate(data[part], { length })).loss,
    inference: () => () => readAndDispose(model.hiddenStates(data.validation.subarray(0, length))),
    dispose: () => model.dispose(),
  };
}

/** Alone, every method loses to a window here, so each gets a short one in its first layer, as do its rivals. */
const overWindow = (method: AttentionConfig): Row => ({ attention: [window(32), method] });

export const code = (length: number): Task => ({
  title: `Source code at ${length / 1024}K`,
  metric: 'Loss',
  lowerIsBetter: true,
  seconds: 20,
  stages: [0.5, 0.5],
  rows: {
    dense: overWindow({ type: 'dense' }),
    window: overWindow(window(256)),
    'dense throughout': { attention: 'dense' },
    'window throughout': { attention: window(256) },
    lisa: overWindow({ type: 'lisa' }),
    treeformer: overWindow({ type: 'treeformer', preset: 'long' }),
    zeta: overWindow({ type: 'zeta', preset: 'long' }),
    reformer: overWindow({ type: 'reformer', buckets: 64, rounds: 1 }),
    mra: overWindow({ type: 'mra', preset: 'long' }),
    prescoring: overWindow({ type: 'prescoring', preset: 'long' }),
  },
  async prepare() {
    const data = corpus();
    return (row, seed) => learnerOf(data, length, row, seed);
  },
});
