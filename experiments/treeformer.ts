/**
 * The quality figures of docs/methods/treeformer.md.
 *
 *     LONGSPAN_DATA=folder npx tsx experiments/treeformer.ts dense fine fine-2 bootstrapped frozen
 */
import {
  type AttentionChoice,
  bootstrapTrees,
  type Interactions,
  type LeafStatistics,
  leafStatistics,
  loadInteractions,
  loadModel,
  SASRec,
  useBackend,
} from 'longspan';
import { dataPath, run } from './command';

const percent = (share: number) => `${(100 * share).toFixed(1)}%`;

function describeLeaves(layers: LeafStatistics[]): string {
  const total = (of: (layer: LeafStatistics) => number) => layers.reduce((sum, layer) => sum + of(layer), 0);
  const queries = total((layer) => layer.queries.flat().reduce((a, b) => a + b));
  const each = layers.map(({ pairs, densePairs }) => percent(pairs / densePairs)).join(', ');
  const pairs = percent(total((layer) => layer.pairs) / total((layer) => layer.densePairs));
  return `pairs ${pairs} (by layer ${each}), queries in an empty leaf ${percent(total((layer) => layer.unmatched) / queries)}`;
}

const trees = { type: 'treeformer', height: 3, balance: 0.03 } as const;

/** Trains SASRec, with its defaults, for 15 epochs in all, and reads the test figures once. */
async function movieLens(name: string, train: (data: Interactions) => Promise<SASRec>): Promise<void> {
  const data = await loadInteractions(dataPath('ml-1m/ml-1m.txt'));
  const model = await train(data);
  console.log(name, await model.evaluate(data));
  if (name !== 'dense') {
    const histories = data.users.ids.map((_, user) =>
      Array.from(data.sequence(user).subarray(0, -1), (item) => data.items.ids[item]),
    );
    console.log(name, describeLeaves(await leafStatistics(model, histories)));
  }
  model.dispose();
}

async function fromScratch(data: Interactions, attention: AttentionChoice, options = {}): Promise<SASRec> {
  const model = new SASRec({ items: data.items, attention });
  await model.fit(data, { epochs: 15, progress: true, ...options });
  return model;
}

let twelveEpochs: Promise<SASRec> | undefined;

/** The dense model after 12 epochs. DENSE_12 may name a folder that holds it already. */
function pretrained(data: Interactions): Promise<SASRec> {
  const saved = process.env.DENSE_12;
  twelveEpochs ??= saved
    ? (loadModel(saved) as Promise<SASRec>)
    : fromScratch(data, 'dense', { epochs: 12, keepBest: false });
  return twelveEpochs;
}

/** Three more epochs, one at each height. */
async function bootstrapped(data: Interactions): Promise<SASRec> {
  const steps = 3 * Math.ceil(data.users.size / 128);
  return (await bootstrapTrees(await pretrained(data), data, { steps, attention: trees, fit: { progress: true } }))
    .model;
}

async function frozenRandom(data: Interactions): Promise<SASRec> {
  const model = (await pretrained(data)).withAttention({ ...trees, frozen: true });
  await model.fit(data, { epochs: 3, keepBest: false, seed: 1, progress: true });
  return model;
}

const experiments: Record<string, () => Promise<void>> = {
  dense: () => movieLens('dense', (data) => fromScratch(data, 'dense')),
  fine: () => movieLens('fine', (data) => fromScratch(data, trees)),
  'fine-2': () => movieLens('fine-2', (data) => fromScratch(data, { ...trees, height: 2 })),
  bootstrapped: () => movieLens('bootstrapped', bootstrapped),
  frozen: () => movieLens('frozen', frozenRandom),
};

async function main(names: string[]): Promise<void> {
  if (names.length === 0 || names.some((name) => !Object.hasOwn(experiments, name)))
    throw new Error(`Name one or more of: ${Object.keys(experiments).join(', ')}.`);
  console.log(`backend ${await useBackend('auto')}`);
  for (const name of names) await experiments[name]();
}

run(main);
