// Trains BERT4Rec on a generated log, with dense attention and with Nyström attention.
//   npx tsx examples/nystrom.ts
import { BERT4Rec, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();
  const seed = 1;
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);

  // Histories here are short, and one with no more items than landmarks would get dense attention.
  for (const attention of [{ type: 'dense' }, { type: 'nystrom', landmarks: 8, convolution: 9 }] as const) {
    const model = new BERT4Rec({ items: data.items, attention, seed });
    await model.fit(data, { epochs: 5, batchSize: 32 });
    console.log(attention, await model.evaluate(data));
    model.dispose();
  }
}

main();
