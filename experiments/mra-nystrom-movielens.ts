/** The MovieLens-100K protocol that the MRA and Nyströmformer experiments share. */
import { type AttentionConfig, BERT4Rec, loadInteractions, SASRec, useBackend } from 'longspan';
import { chosenRows, dataPath } from './command';

export type Rows = Record<string, AttentionConfig>;

const recipes = {
  sasrec: { Model: SASRec, sizes: {}, epochs: 20 },
  bert4rec: { Model: BERT4Rec, sizes: { maxLength: 100, ffnDim: 64 }, epochs: 15 },
};

/** Trains each named row from scratch. The trained dense model is also tested with every other row swapped in. */
export async function movielens(kind: keyof typeof recipes, rows: Rows, names: string[]): Promise<void> {
  const chosen = chosenRows(rows, names);
  const backend = await useBackend('auto');
  const data = await loadInteractions(dataPath('ml-100k/u.data'));
  const { Model, sizes, epochs } = recipes[kind];
  const report = async (name: string, model: SASRec | BERT4Rec) => {
    const [validation, test] = [await model.evaluate(data, { on: 'validation' }), await model.evaluate(data)];
    console.log(JSON.stringify({ kind, name, backend, seed: 0, validation, test }));
  };
  for (const [name, attention] of chosen) {
    const model = new Model({ ...sizes, items: data.items, attention });
    await model.fit(data, { epochs, batchSize: 32, schedule: 'cosine', patience: 0, progress: true });
    await report(name, model);
    for (const [other, swap] of name === 'dense' ? Object.entries(rows) : []) {
      if (other === name) continue;
      const swapped = model.withAttention(swap);
      await report(`dense, swapped to ${other}`, swapped);
      swapped.dispose();
    }
    model.dispose();
  }
}
