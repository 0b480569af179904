/**
 * VCC's quality figures: `npx tsx experiments/vcc.ts TASK [ROW...]`.
 *
 * TASK is `movielens` (LONGSPAN_DATA must hold ml-100k/u.data) or `lookup`. ROW names rows of its table, by default
 * all. With `--validation`, which is for choosing settings, no test data is read.
 */
import { BERT4Rec, BERTClassifier, type LabelledInput, loadInteractions, useBackend, type VCCOptions } from 'longspan';
import { Random } from '../src/data/random';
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

const [keys, values, fillers, batchSize] = [4, 8, 16, 32];
const [validationSeed, testSeed] = [1001, 1002];
const labels = Array.from({ length: values }, (_, value) => `${value}`);

/** The first token asks for a key. Each key lies somewhere among the filler, in one token with its value. */
function lookups(count: number, length: number, seed: number): LabelledInput[] {
  const random = new Random(seed);
  return Array.from({ length: count }, () => {
    const text = new Int32Array(length).map(() => random.below(fillers));
    const [asked, places, order] = [random.below(keys), random.distinct(keys, length - 1), random.permutation(keys)];
    const answers = places.map(() => random.below(values));
    text[0] = fillers + asked;
    for (const [key, value] of answers.entries()) text[1 + places[order[key]]] = fillers + keys + key * values + value;
    return { text, label: labels[answers[asked]] };
  });
}

function train(model: BERTClassifier, length: number, steps: number, learningRate: number) {
  const recipe = {
    epochs: 1,
    batchSize,
    learningRate,
    warmupSteps: 20,
    weightDecay: 0,
    validation: 0,
    tokenDropout: 0,
  };
  return model.fit(lookups(steps * batchSize, length, length), recipe);
}

const guided = { type: 'vcc', localLayers: 1, localSize: 64, segmentSize: 8, expanded: 4 } as const;

const lookup: Experiment = {
  rows: { dense: 'none', guided, random: { ...guided, selection: 'random' } },
  async prepare(test) {
    const accuracy = async (model: BERTClassifier, length: number, count = 500) => {
      const examples = lookups(count, length, test ? testSeed : validationSeed);
      let total = 0;
      for (let start = 0; start < count; start += 10)
        total += 10 * (await model.evaluate(examples.slice(start, start + 10))).accuracy;
      return total / count;
    };
    const sizes = { vocabularySize: fillers + keys + keys * values, dim: 32, heads: 2, layers: 3, ffnDim: 64 };
    const short = new BERTClassifier({
      ...sizes,
      labels,
      maxLength: 64,
      positions: 'learned',
      pooling: 'first',
      dropout: 0,
    });
    // Attention finds the keys much sooner if it starts with little filler.
    await train(short, 12, 500, 0.003);
    await train(short, 64, 100, 0.002);
    console.log(
      JSON.stringify({ name: 'short', at64: await accuracy(short, 64), truncated: await accuracy(short, 256) }),
    );
    return async (compression) => {
      const model = short.withCompression(compression, { maxLength: 256 });
      const before = await accuracy(model, 256);
      await train(model, 256, 100, 0.001);
      const result: Record<string, number> = { before, after: await accuracy(model, 256) };
      if (compression !== 'none') {
        // The segments and local pieces of the benchmark.
        const long = model.withCompression(
          { ...compression, localSize: 512, segmentSize: 16, expanded: 44 },
          { maxLength: 16384 },
        );
        result.at16384 = await accuracy(long, 16384, 100);
        long.dispose();
      }
      model.dispose();
      return result;
    };
  },
};

run(async () => {
  const { task, experiment, names, test } = chosenTask({ movielens, lookup });
  const rows = chosenRows(experiment.rows, names);
  const backend = await useBackend('auto');
  const measure = await experiment.prepare(test);
  for (const [name, row] of rows)
    console.log(JSON.stringify({ task, name, backend, seed: 0, ...(await measure(row)) }));
});
