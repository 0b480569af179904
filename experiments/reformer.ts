/**
 * Reformer's figures: `npx tsx experiments/reformer.ts TASK [ROW...]`.
 *
 * TASK is `copy`, `memory`, `retrieval` or `movielens` (LONGSPAN_DATA must hold ml-100k/u.data). ROW names rows of the
 * tables below, by default all. With `--validation`, which is for choosing settings, no test data is read.
 */
import * as tf from '@tensorflow/tfjs';
import {
  type AttentionConfig,
  CausalLM,
  copyTask,
  createAttention,
  loadInteractions,
  SASRec,
  type TransformerOptions,
  useBackend,
} from 'longspan';
import { chosenRows, chosenTask, dataPath, run } from './command';

type Rows = Record<string, (test: boolean) => Promise<object>>;

const lsh = { type: 'reformer', buckets: 16, chunkSize: 16 } as const;
const shared = { type: 'reformer', dense: true } as const;

/** The paper's Table 2 at a smaller size: train with one attention, and evaluate with each. */
async function copy(attention: AttentionConfig, test: boolean) {
  const [length, steps, batchSize] = [128, 600, 8];
  const task = (count: number, seed: number) => copyTask({ length, symbols: 127, count, seed });
  const [training, heldOut] = [task(steps * batchSize, 0), task(200, test ? 2 : 1)];
  const size = { dim: 64, ffnDim: 64, layers: 1, heads: 2, maxLength: length, positions: 'learned' } as const;
  const model = new CausalLM({ vocabularySize: training.vocabularySize, ...size, attention });
  await model.fit(training, { epochs: 1, batchSize, learningRate: 0.01, warmupSteps: 30, weightDecay: 0 });
  const accuracy: Record<string, number> = {};
  for (const rounds of [0, 8, 4, 2, 1]) {
    const variant = model.withAttention(rounds ? { ...lsh, rounds } : shared);
    accuracy[rounds ? `lsh-${rounds}` : 'dense'] = (await variant.evaluate(heldOut)).accuracy;
    variant.dispose();
  }
  model.dispose();
  return { on: test ? 'test' : 'validation', accuracy };
}

/** The most megabytes in tensors during one forward and backward pass, beyond the weights and their gradients. */
async function memory(options: TransformerOptions) {
  const length = 2048;
  const task = copyTask({ length, count: 1 });
  tf.env().set('CHECK_COMPUTATION_FOR_ERRORS', false); // or profiling reads every result back
  const megabytes: Record<string, number> = {};
  for (const layers of [2, 4, 8, 12]) {
    const model = new CausalLM({
      vocabularySize: task.vocabularySize,
      dim: 64,
      ffnDim: 512,
      heads: 1,
      layers,
      ...options,
    });
    const before = tf.memory().numBytes;
    const { kernels } = await tf.profile(async () => void (await model.fit(task, { epochs: 1 })));
    const peak = kernels.reduce((most, { totalBytesSnapshot }) => Math.max(most, totalBytesSnapshot), 0);
    // The optimizer's moments are made after the first backward pass, so only the gradients have to be taken off.
    megabytes[layers] = Math.round((peak - before - 4 * model.parameterCount) / 1e4) / 100;
    model.dispose();
  }
  return { megabytes };
}

/**
 * The benchmark's length and settings, with identity weights. Each token of the second half is a noisy copy of its own
 * random token of the first, at a given cosine. It is found if the output is within 10% of that token.
 */
async function retrieval(attention: Extract<AttentionConfig, { type: 'reformer' }>, test: boolean) {
  const [half, dim, seed] = [8192, 64, test ? 20 : 10];
  const layer = createAttention({ ...attention, dim, causal: true, seed: 1, scale: 8 });
  tf.dispose(tf.tidy(() => layer.apply(tf.zeros([1, 1, dim])) as tf.Tensor));
  tf.tidy(() => layer.setWeights([0, 1, 2].flatMap(() => [tf.eye(dim), tf.zeros([dim])])));
  const found: Record<string, number> = {};
  for (const cosine of [0.95, 0.9, 0.8]) {
    const share = tf.tidy(() => {
      const [first, noise] = [seed, seed + 1].map((i) => tf.randomNormal([half, dim], 0, 1, 'float32', i));
      const sources = tf.gather(first, tf.topk(tf.randomUniform([half], 0, 1, 'float32', seed + 2), half).indices);
      const second = tf.add(tf.mul(sources, cosine), tf.mul(noise, Math.sqrt(1 - cosine ** 2)));
      const out = layer.apply(tf.expandDims(tf.concat([first, second]))) as tf.Tensor;
      const errors = tf.sum(tf.square(tf.sub(tf.slice(tf.squeeze(out), half), sources)), 1);
      return tf.mean(tf.cast(tf.less(errors, tf.mul(tf.sum(tf.square(sources), 1), 0.01)), 'float32'));
    });
    [found[cosine]] = await share.data();
    share.dispose();
  }
  layer.dispose();
  return { found };
}

async function movielens(options: TransformerOptions, test: boolean) {
  const data = await loadInteractions(dataPath('ml-100k/u.data'));
  const model = new SASRec({ items: data.items, ...options });
  const { epochs, bestEpoch = epochs.length } = await model.fit(data, { epochs: 30, patience: 30, batchSize: 64 });
  const { validation } = epochs[bestEpoch - 1];
  const result = { bestEpoch, validation, ...(test && { test: await model.evaluate(data) }) };
  model.dispose();
  return result;
}

const long = { type: 'reformer', buckets: 256, chunkSize: 64 } as const;

const tasks: Record<string, Rows> = {
  copy: {
    dense: (test) => copy(shared, test),
    'lsh-4': (test) => copy({ ...lsh, rounds: 4 }, test),
  },
  memory: {
    plain: () => memory({}),
    reversible: () => memory({ reversible: true }),
    chunked: () => memory({ reversible: true, ffnChunkSize: 256 }),
    lsh: () => memory({ reversible: true, attention: 'reformer' }),
  },
  retrieval: {
    dense: (test) => retrieval(shared, test),
    'lsh-2': (test) => retrieval({ ...long, rounds: 2 }, test),
    'lsh-4': (test) => retrieval({ ...long, rounds: 4 }, test),
    'lsh-8': (test) => retrieval({ ...long, rounds: 8 }, test),
  },
  movielens: {
    dense: (test) => movielens({}, test),
    sparse: (test) => movielens({ attention: { type: 'reformer', rounds: 2, buckets: 4, chunkSize: 8 } }, test),
  },
};

run(async () => {
  const { task, experiment, names, test } = chosenTask(tasks);
  const rows = chosenRows(experiment, names);
  const backend = await useBackend('auto');
  for (const [name, row] of rows) console.log(JSON.stringify({ task, name, backend, seed: 0, ...(await row(test)) }));
});
