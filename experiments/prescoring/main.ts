/**
 * Pre-scoring's quality figures: `npx tsx experiments/prescoring/main.ts TASK [ROW...]`.
 *
 * TASK is `planted`, `long` or `movielens` (LONGSPAN_DATA must hold ml-100k/u.data). ROW names rows of the task's table,
 * by default all. With `--validation`, which is for choosing settings, no test data is read.
 */
import * as tf from '@tensorflow/tfjs';
import { loadInteractions, SASRec, useBackend } from '../../src';
import { chosenRows, chosenTask, dataPath, run } from '../command';
import { type Options, Planted } from './planted';

interface Experiment {
  rows: Record<string, Options>;
  run(name: string, options: Options, test: boolean): object | Promise<object>;
}

/** The mean of each figure over the seeds from 0 up to `draws`. */
function averaged(draws: number, measure: (seed: number) => Record<string, number>): Record<string, number> {
  const all = Array.from({ length: draws }, (_, seed) => tf.tidy(() => measure(seed)));
  const mean = (name: string) => all.reduce((sum, figures) => sum + figures[name], 0) / draws;
  return Object.fromEntries(Object.keys(all[0]).map((name) => [name, Number(mean(name).toFixed(3))]));
}

/** Each query sees 64 keys in every row. */
const planted: Experiment = {
  rows: {
    leverage: { scoring: 'leverage' },
    norm: { scoring: 'norm' },
    'share-from-truth': {},
    'nearest-from-truth': { selection: 'nearest' },
    share: {},
    nearest: { selection: 'nearest' },
    sample: { selection: 'sample' },
    'k-median': { scoring: 'k-median' },
    minkowski: { scoring: 'minkowski' },
    gaussian: { scoring: 'gaussian' },
    random: { scoring: 'random' },
    plain: { scoring: 'none', blockSize: 32, samples: 32 },
  },
  run: (name, options) =>
    averaged(5, (seed) => {
      const [raw, normalised] = [false, true].map((unit) => new Planted(2048, 16, seed, unit));
      const fromTruth = name.endsWith('from-truth');
      return {
        ...(name !== 'plain' && {
          recall: raw.recall(options, fromTruth),
          normalisedRecall: normalised.recall(options, fromTruth),
        }),
        ...(!fromTruth && { error: raw.error({ topKeys: 64, blockSize: 64, ...options }) }),
      };
    }),
};

/** The rows of bench/workloads/prescoring.ts, at its length and width. */
const sizes = { topKeys: 1024, blockSize: 64, samples: 64, exactLength: 1024 };
const subset = { subsetOnly: true, topKeys: 256, exactLength: 512 };
const long: Experiment = {
  rows: {
    'subset-leverage': { ...subset, scoring: 'leverage' },
    'subset-norm': { ...subset, scoring: 'norm' },
    'subset-k-means-4': { ...subset, clusters: 4 },
    leverage: { ...sizes, scoring: 'leverage' },
    'k-means-4': { ...sizes, clusters: 4 },
    plain: { ...sizes, scoring: 'none' },
    defaults: {},
    paper: { preset: 'paper' },
  },
  run: (_, options) =>
    averaged(1, (seed) => {
      const keys = new Planted(16384, 64, seed);
      return { bidirectional: keys.error(options), causal: keys.error(options, true) };
    }),
};

/** Of up to 200 keys, a token sees at most 52: 16 in its own segment, and 12 in each of three earlier ones. */
const small = { topKeys: 16, blockSize: 8, samples: 4, exactLength: 16, clusters: 4 };
const movielens: Experiment = {
  rows: { dense: {}, 'k-means': small },
  async run(name, options, test) {
    const data = await loadInteractions(dataPath('ml-100k/u.data'));
    const attention = name === 'dense' ? 'dense' : ({ type: 'prescoring', ...options } as const);
    const model = new SASRec({ items: data.items, attention });
    const { epochs, bestEpoch = epochs.length } = await model.fit(data, {
      epochs: 15,
      batchSize: 64,
      learningRate: 0.005,
      progress: true,
    });
    const result = {
      bestEpoch,
      validation: epochs[bestEpoch - 1].validation,
      ...(test && { test: await model.evaluate(data) }),
    };
    model.dispose();
    return result;
  },
};

run(async () => {
  const { task, experiment, names, test } = chosenTask({ planted, long, movielens });
  const rows = chosenRows(experiment.rows, names);
  const backend = await useBackend('auto');
  for (const [name, row] of rows)
    console.log(JSON.stringify({ task, name, backend, ...(await experiment.run(name, row, test)) }));
});
