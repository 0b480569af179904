/**
 * The quality figures of docs/methods/treeformer.md.
 *
 *     LONGSPAN_DATA=folder npx tsx experiments/treeformer.ts dense fine    SASRec on ML-1M
 *     npx tsx experiments/treeformer.ts strings                            bootstrapping on repeated strings
 */
import { join } from 'node:path';
import {
  type AttentionChoice,
  BERT,
  bootstrapTrees,
  copyTask,
  type LeafStatistics,
  leafStatistics,
  loadInteractions,
  SASRec,
  useBackend,
} from 'longspan';

const percent = (share: number) => `${(100 * share).toFixed(1)}%`;

function describeLeaves(layers: LeafStatistics[]): string {
  const total = (of: (layer: LeafStatistics) => number) => layers.reduce((sum, layer) => sum + of(layer), 0);
  const queries = total((layer) => layer.queries.flat().reduce((a, b) => a + b));
  const each = layers.map(({ pairs, densePairs }) => percent(pairs / densePairs)).join(', ');
  const pairs = percent(total((layer) => layer.pairs) / total((layer) => layer.densePairs));
  return `pairs ${pairs} (by layer ${each}), queries in an empty leaf ${percent(total((layer) => layer.unmatched) / queries)}`;
}

async function movieLens(name: string, attention: AttentionChoice): Promise<void> {
  const folder = process.env.LONGSPAN_DATA;
  if (!folder) throw new Error('Set LONGSPAN_DATA to a folder that holds ml-1m/ml-1m.txt.');
  const data = await loadInteractions(join(folder, 'ml-1m', 'ml-1m.txt'));
  const model = new SASRec({ items: data.items, attention });
  await model.fit(data, { epochs: 15, progress: true });
  console.log(name, await model.evaluate(data));
  if (attention !== 'dense') {
    const histories = data.users.ids.map((_, user) =>
      Array.from(data.sequence(user).subarray(0, -1), (item) => data.items.ids[item]),
    );
    console.log(name, describeLeaves(await leafStatistics(model, histories)));
  }
  model.dispose();
}

/** Masked-token recovery on 64 tokens, a random string of 16 said four times. Every run takes 1,200 steps in all. */
async function strings(seed: number): Promise<void> {
  const sequences = (count: number, from: number) => {
    const task = copyTask({ count, length: 64, symbols: 16, seed: from });
    return task.examples.map(({ tokens }) => tokens.map((_, i) => tokens[1 + (i % 16)]));
  };
  const [training, test] = [sequences(9600, 1), sequences(256, 2)];
  const { vocabularySize: maskToken } = copyTask({ count: 1, symbols: 16 });
  const sizes = { vocabularySize: maskToken + 1, maskToken, dim: 32, heads: 2, layers: 2, maxLength: 64 };
  const create = (attention: AttentionChoice) =>
    new BERT({ ...sizes, positions: 'learned', dropout: 0, attention, seed });
  const fit = { batchSize: 16, learningRate: 0.003, warmupSteps: 20, schedule: 'constant', validation: 0 } as const;
  const trees = { type: 'treeformer', height: 3, balance: 0.03 } as const;
  const trained = async (model: BERT, maxSteps: number, order = seed) => {
    await model.fit(training, { ...fit, maxSteps, seed: order });
    return model;
  };

  const dense = await trained(create('dense'), 600);
  console.log(`seed ${seed}, dense after 600 steps: accuracy ${percent((await dense.evaluate(test)).accuracy)}`);
  const runs: Record<string, () => Promise<BERT>> = {
    bootstrapped: async () =>
      (await bootstrapTrees(dense, training, { steps: 600, attention: trees, layersPerStage: 1, fit })).model,
    'frozen random': () => trained(dense.withAttention({ ...trees, frozen: true }), 600, seed + 1),
    dense: () => trained(dense.withAttention('dense'), 600, seed + 1),
    'from scratch': () => trained(create(trees), 1200),
  };
  for (const [name, run] of Object.entries(runs)) {
    const model = await run();
    const { accuracy, loss } = await model.evaluate(test);
    const leaves = name === 'dense' ? '' : `, ${describeLeaves(await leafStatistics(model, test))}`;
    console.log(`seed ${seed}, ${name}: accuracy ${percent(accuracy)}, loss ${loss.toFixed(3)}${leaves}`);
    model.dispose();
  }
  dense.dispose();
}

const experiments: Record<string, () => Promise<void>> = {
  dense: () => movieLens('dense', 'dense'),
  fine: () => movieLens('fine', { type: 'treeformer', height: 3, balance: 0.03 }),
  strings: () => strings(0),
};

async function main(names: string[]): Promise<void> {
  if (names.length === 0 || names.some((name) => !Object.hasOwn(experiments, name)))
    throw new Error(`Name one or more of: ${Object.keys(experiments).join(', ')}.`);
  console.log(`backend ${await useBackend('auto')}`);
  for (const name of names) await experiments[name]();
}

main(process.argv.slice(2)).catch((error) => {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
});
