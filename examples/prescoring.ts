// Trains a dense SASRec on a generated log, then swaps in pre-scored attention with several scorers, without training.
//   npx tsx examples/prescoring.ts
import { SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();
  const seed = 1;
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);
  const dense = new SASRec({ items: data.items, seed });
  await dense.fit(data, { epochs: 8 });
  console.log('dense', await dense.evaluate(data));

  // Histories here are short, so the sizes are made small enough to matter.
  const sizes = { topKeys: 4, blockSize: 2, samples: 2, exactLength: 4, clusters: 2 };
  for (const scoring of ['k-means', 'norm', 'none'] as const) {
    const model = dense.withAttention({ type: 'prescoring', scoring, ...sizes });
    console.log(`scoring ${scoring}`, await model.evaluate(data));
    model.dispose();
  }
  dense.dispose();
}

main();
