// Trains a dense BERT4Rec on short histories, then goes on with VCC on longer ones.
//   npx tsx examples/vcc.ts
import { BERT4Rec, Popularity, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();
  const seed = 1;
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);
  console.log('popularity', await new Popularity(data).evaluate(data));

  const dense = new BERT4Rec({ items: data.items, dim: 32, maxLength: 16, seed });
  await dense.fit(data, { epochs: 15, batchSize: 32 });
  console.log('dense, 16 items', await dense.evaluate(data));

  // Histories here are short, so the segments are made small enough to matter. The masked items are the VIP tokens.
  const compression = { type: 'vcc', localLayers: 1, localSize: 16, segmentSize: 4, expanded: 2 } as const;
  const model = dense.withCompression(compression, { maxLength: 64 });
  dense.dispose();
  await model.fit(data, { epochs: 5, batchSize: 32 });
  console.log('VCC, 64 items', await model.evaluate(data));
  model.dispose();
}

main();
