// Trains SASRec with dense attention on a generated log, swaps MRA in, and trains a little more.
//   npx tsx examples/mra.ts
import { SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();
  const seed = 1;
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);

  const dense = new SASRec({ items: data.items, seed });
  await dense.fit(data, { epochs: 6 });
  console.log('dense', await dense.evaluate(data));

  // Histories here are short, so the blocks are made small enough to matter.
  const model = dense.withAttention({ type: 'mra', blockSize: 4, blocksPerRow: 3 });
  console.log('swapped to MRA', await model.evaluate(data));
  await model.fit(data, { epochs: 2 });
  console.log('after two more epochs', await model.evaluate(data));
  for (const trained of [dense, model]) trained.dispose();
}

main();
