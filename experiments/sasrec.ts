// The SASRec figures of docs/recommenders.md: the preset on ML-1M, and the defaults on three other logs.
//   LONGSPAN_DATA=FOLDER LONGSPAN_THREADS=1 npx tsx experiments/sasrec.ts accurate SEED ...
//   LONGSPAN_DATA=FOLDER LONGSPAN_THREADS=1 npx tsx experiments/sasrec.ts defaults
import { loadInteractions, Popularity, SASRec, type SASRecOptions, useBackend } from 'longspan';
import { dataPath } from './command';

async function run(log: string, options: Omit<SASRecOptions, 'items'>) {
  const data = await loadInteractions(dataPath(log));
  const model = new SASRec({ items: data.items, ...options });
  const { backend, seed, epochs, bestEpoch } = await model.fit(data, { progress: true });
  const [validation, test] = [await model.evaluate(data, { on: 'validation' }), await model.evaluate(data)];
  const popularity = await new Popularity(data).evaluate(data);
  console.log(JSON.stringify({ log, backend, seed, epochs: epochs.length, bestEpoch, validation, test, popularity }));
  model.dispose();
}

async function main([part, ...seeds]: string[]) {
  await useBackend('auto');
  if (part === 'accurate' && seeds.length > 0) {
    for (const seed of seeds) await run('ml-1m/ml-1m.txt', { preset: 'accurate', seed: Number(seed) });
  } else if (part === 'defaults') {
    for (const log of ['ml-100k', 'ml-latest-small', 'amazon/Beauty-5core.txt']) await run(log, {});
  } else throw new Error('Give "accurate" and some seeds, or "defaults".');
}

main(process.argv.slice(2));
