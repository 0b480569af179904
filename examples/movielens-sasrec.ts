// Trains SASRec until validation stops improving, and compares it with popularity.
//   npx tsx examples/movielens-sasrec.ts [RATINGS_FILE_OR_FOLDER]
import { loadInteractions, Popularity, SASRec, syntheticInteractions, useBackend } from 'longspan';

async function main(path?: string) {
  const backend = await useBackend('auto');
  const data = (path ? await loadInteractions(path) : syntheticInteractions()).kCore(5);

  const model = new SASRec({ items: data.items, seed: 1 });
  const { seed } = await model.fit(data, { progress: true });

  console.log(`data ${data.label}, seed ${seed}, backend ${backend}`);
  console.log('SASRec', await model.evaluate(data));
  console.log('popularity', await new Popularity(data).evaluate(data));

  const history = Array.from(data.sequence(0), (item) => data.items.ids[item]);
  console.log(`next for user ${data.users.ids[0]}`, await model.recommend(history, { k: 5 }));
}

main(process.argv[2]);
