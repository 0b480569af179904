// Trains SASRec with ZETA attention on a generated log, under the default rule and under the paper's.
//   npx tsx examples/zeta.ts
import { Popularity, SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();
  const seed = 1;
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);
  console.log('popularity', await new Popularity(data).evaluate(data));

  // Histories here are short, so the chunks and the search are made small enough to matter.
  for (const currentChunk of [true, false]) {
    const attention = { type: 'zeta', chunkSize: 8, neighbours: 8, currentChunk } as const;
    const model = new SASRec({ items: data.items, attention, seed });
    await model.fit(data, { epochs: 8 });
    console.log(attention, await model.evaluate(data));
    model.dispose();
  }
}

main();
