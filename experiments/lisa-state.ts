// How far a LISA user state parts from `recommend` once a history is longer than `maxLength`, on ML-100K.
//   LONGSPAN_DATA=FOLDER npx tsx experiments/lisa-state.ts [DECAY ...]
import { LISARecommender, loadInteractions, type Recommendation, SASRec, useBackend } from 'longspan';
import { dataPath } from './command';

/** Histories are cut at these lengths. The default `maxLength` is 200. */
const lengths = [200, 220, 300, 400];

const shared = (a: Recommendation[], b: Recommendation[]) => a.filter((x) => b.some(({ id }) => id === x.id)).length;

async function main(decays: number[]) {
  const backend = await useBackend('auto');
  const data = await loadInteractions(dataPath('ml-100k/u.data'));
  const histories = data.users.ids.map((_, user) => Array.from(data.sequence(user), (item) => data.items.ids[item]));
  for (const decay of decays) {
    const model = new SASRec({ items: data.items, attention: { type: 'lisa', decay } });
    await model.fit(data, { epochs: 12, batchSize: 32, patience: 0 });
    console.log(JSON.stringify({ decay, backend, test: await model.evaluate(data) }));
    const served = await LISARecommender.from(model);
    for (const length of lengths) {
      const cases = histories.filter((history) => history.length >= length).map((history) => history.slice(0, length));
      let total = 0;
      for (const history of cases) {
        const byState = await served.recommendFor(await served.observe(served.start(), history), { deny: history });
        total += shared(byState, await served.recommend(history));
      }
      console.log(JSON.stringify({ decay, length, users: cases.length, sharedOfTen: total / cases.length }));
    }
    served.dispose();
    model.dispose();
  }
}

main(process.argv.length > 2 ? process.argv.slice(2).map(Number) : [0, 0.1]);
