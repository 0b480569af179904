/**
 * VCC's quality figures: `npx tsx experiments/vcc.ts TASK [ROW...]`.
 *
 * TASK is `movielens`, for which LONGSPAN_DATA must hold ml-100k/u.data. ROW names rows of its table, by default
 * all. With `--validation`, which is for choosing settings, no test data is read.
 */
import { BERT4Rec, loadInteractions, useBackend, type VCCOptions } from 'longspan';
import { chosenRows, chosenTask, dataPath, run } from './command';

type Compression = VCCOptions | 'none';

interface Experiment {
  rows: Record<string, Compression>;
  /** Does the work that all rows share, and returns what runs one row. */
  prepare(test: boolean): Promise<(compression: Compression) => Promise<object>>;
}

const movielens: Experiment = {
  rows: { dense: 'none', vcc: { type: 'vcc', localLayers: 1, localSize: 50, segmentSize: 8, expanded: 4 } },
  async prepare(test) {
    const data = await loadInteractions(dataPath('ml-100k/u.data'));
    return async (compression) => {
      const model = new BERT4Rec({ items: data.items, compression: compression === 'none' ? undefined : compression });
      const recipe = { epochs: 25, batchSize: 32, schedule: 'cosine', progress: true } as const;
      const { epochs, bestEpoch = epochs.length } = await model.fit(data, recipe);
      const result = {
        validation: epochs[bestEpoch - 1].validation,
        ...(test && { test: await model.evaluate(data) }),
      };
      model.dispose();
      return result;
    };
  },
};

run(async () => {
  const { task, experiment, names, test } = chosenTask({ movielens });
  const rows = chosenRows(experiment.rows, names);
  const backend = await useBackend('auto');
  const measure = await experiment.prepare(test);
  for (const [name, row] of rows)
    console.log(JSON.stringify({ task, name, backend, seed: 0, ...(await measure(row)) }));
});
