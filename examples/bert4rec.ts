// Trains BERT4Rec, and tests it under two protocols whose figures must never be compared with each other.
//   npx tsx examples/bert4rec.ts [RATINGS_FILE_OR_FOLDER]
import { BERT4Rec, loadInteractions, syntheticInteractions, useBackend } from 'longspan';

async function main(path?: string) {
  const backend = await useBackend('auto');
  const data = (path ? await loadInteractions(path) : syntheticInteractions()).kCore(5);

  const model = new BERT4Rec({ items: data.items, seed: 1 });
  const { seed } = await model.fit(data, { progress: true });

  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);
  console.log(await model.evaluate(data));
  console.log(await model.evaluate(data, { negatives: 100 }));
  console.log(`items like ${data.items.ids[0]}`, await model.similar(data.items.ids[0], { k: 5 }));
}

main(process.argv[2]);
