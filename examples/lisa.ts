// Trains a LISA recommender, exports it without its embeddings, and follows a user with a state of fixed size.
//   npx tsx examples/lisa.ts
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { LISARecommender, SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const data = syntheticInteractions();

  const model = new SASRec({ items: data.items, layers: 1, attention: { type: 'lisa', codewords: 32, decay: 0.1 } });
  const { seed } = await model.fit(data, { epochs: 15 });
  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`, await model.evaluate(data));

  const folder = await mkdtemp(join(tmpdir(), 'lisa-'));
  await (await LISARecommender.from(model)).save(folder);
  const served = await LISARecommender.load(folder);
  await rm(folder, { recursive: true });

  let state = served.start();
  const events = data.items.ids.slice(0, 3);
  for (const item of events) state = await served.observe(state, [item]);
  console.log(`from a state of ${state.length} bytes`, await served.recommendFor(state, { k: 5, deny: events }));
}

main();
