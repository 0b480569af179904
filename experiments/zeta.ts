/**
 * ZETA's quality figures: `npx tsx experiments/zeta.ts TASK [ATTENTION...]`.
 *
 * TASK is `movielens` (LONGSPAN_DATA must hold ml-1m/ml-1m.txt) or `recall`. ATTENTION names rows of the tables
 * below, by default all. With `--validation`, which is for choosing settings, no test data is read.
 */
import * as tf from '@tensorflow/tfjs';
import {
  type AttentionConfig,
  associativeRecallTask,
  createAttention,
  loadInteractions,
  SASRec,
  useBackend,
} from 'longspan';
import { chosenRows, chosenTask, dataPath, run } from './command';

interface Experiment {
  rows: Record<string, AttentionConfig>;
  run(attention: AttentionConfig, test: boolean): Promise<object>;
}

const movielens: Experiment = {
  rows: { dense: { type: 'dense' }, zeta: { type: 'zeta' }, paper: { type: 'zeta', preset: 'paper' } },
  async run(attention, test) {
    const data = await loadInteractions(dataPath('ml-1m/ml-1m.txt'));
    const model = new SASRec({ items: data.items, attention });
    const { epochs, bestEpoch = epochs.length } = await model.fit(data, { epochs: 15, progress: true });
    const result = { validation: epochs[bestEpoch - 1].validation, ...(test && { test: await model.evaluate(data) }) };
    model.dispose();
    return result;
  },
};

const [symbols, pairs, queries, dim] = [64, 32, 16, 32];
const [steps, validationSeed, testSeed] = [600, 1_000_001, 1_000_002];
const vocabularySize = 2 * symbols + 1;

/**
 * Associative recall with each pair as one token, the sum of two embeddings, so that one layer can solve it: 32 pairs,
 * then 16 of their keys, each with the filler for a value. `ids` is [count, pairs + queries, 2].
 */
function recallBatch(count: number, seed: number) {
  const { examples } = associativeRecallTask({ count, seed, symbols, pairs, queries, length: 2 * (pairs + queries) });
  const ids = examples.flatMap(({ tokens, scored }) => Array.from(tokens, (id, i) => (scored[i] ? 0 : id)));
  const answers = examples.flatMap(({ tokens, scored }) => [...tokens.filter((_, i) => scored[i])]);
  return {
    ids: tf.tensor(ids, [count, pairs + queries, 2], 'int32'),
    answers: tf.tensor1d(answers, 'int32'),
  };
}

// The pairs fill the first chunk, so only the search can reach them, and it takes 8 of the 32.
const sparse = { type: 'zeta', chunkSize: pairs, neighbours: 8 } as const;

const recall: Experiment = {
  rows: {
    dense: { type: 'dense' },
    zeta: sparse,
    paper: { ...sparse, preset: 'paper' },
    'key-dim-1': { ...sparse, keyDim: 1 },
    'key-dim-2': { ...sparse, keyDim: 2 },
    'key-dim-8': { ...sparse, keyDim: 8 },
  },
  async run(attention, test) {
    const layer = createAttention({ ...attention, dim, heads: 2, causal: true, seed: 0 });
    const [embeddings, readout] = [1, dim ** -0.5].map((std, i) =>
      tf.variable(tf.randomNormal([vocabularySize, dim], 0, std, 'float32', i + 1)),
    );
    const logits = (ids: tf.Tensor) => {
      const x = tf.sum(tf.reshape(tf.gather(embeddings, tf.reshape(ids, [-1])), [...ids.shape, dim]), 2);
      const asked = tf.slice(layer.apply(x) as tf.Tensor, [0, pairs]);
      return tf.matMul(tf.reshape(asked, [-1, dim]), readout, false, true);
    };
    const accuracy = (seed: number) =>
      tf.tidy(() => {
        const { ids, answers } = recallBatch(1000, seed);
        return tf.mean(tf.equal(tf.argMax(logits(ids), 1), answers)).dataSync()[0];
      });
    const start = accuracy(validationSeed); // this also builds the layer
    const variables = [embeddings, readout, ...layer.trainableWeights.map((weight) => weight.read() as tf.Variable)];
    const optimizer = tf.train.adam(0.01);
    for (let step = 0; step < steps; step++) {
      tf.tidy(() => {
        const { ids, answers } = recallBatch(32, step);
        const loss = () => {
          const right = tf.sum(tf.mul(tf.softmax(logits(ids)), tf.oneHot(answers, vocabularySize, 1, 0, 'float32')), 1);
          return tf.neg(tf.mean<tf.Scalar>(tf.log(right)));
        };
        optimizer.minimize(loss, false, variables);
      });
    }
    const result = { start, validation: accuracy(validationSeed), ...(test && { test: accuracy(testSeed) }) };
    for (const owner of [layer, embeddings, readout, optimizer]) owner.dispose();
    return result;
  },
};

run(async () => {
  const { task, experiment, names, test } = chosenTask({ movielens, recall });
  const rows = chosenRows(experiment.rows, names);
  const backend = await useBackend('auto');
  for (const [name, row] of rows)
    console.log(JSON.stringify({ task, name, backend, seed: 0, ...(await experiment.run(row, test)) }));
});
