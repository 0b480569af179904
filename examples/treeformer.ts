/** Trains a dense recommender, bootstraps it into a Treeformer, and looks at how its tokens fill the leaves. */
import { bootstrapTrees, leafStatistics, SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main(): Promise<void> {
  const backend = await useBackend('auto');
  const data = syntheticInteractions({ users: 500, items: 200 });
  const dense = new SASRec({ items: data.items, dim: 32, maxLength: 50, seed: 1 });
  await dense.fit(data, { maxSteps: 120, batchSize: 32 });

  const { model, stages } = await bootstrapTrees(dense, data, {
    steps: 120,
    attention: { height: 3, balance: 0.03 },
    layersPerStage: 1,
    fit: { batchSize: 32 },
  });
  console.log(`backend ${backend}, seed 1, heights by stage: ${stages.map(({ heights }) => heights).join(' → ')}`);
  console.log('dense, 120 steps', await dense.evaluate(data));
  console.log('Treeformer, 120 more', await model.evaluate(data));

  const histories = data.users.ids.map((_, user) => Array.from(data.sequence(user), (item) => data.items.ids[item]));
  for (const { layer, keys, pairs, densePairs } of await leafStatistics(model, histories)) {
    console.log(`layer ${layer}: ${((100 * pairs) / densePairs).toFixed(0)}% of the pairs, keys by leaf ${keys[0]}`);
  }
  dense.dispose();
  model.dispose();
}

main();
