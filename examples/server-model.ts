// The process in which examples/server.ts keeps one checkpoint. It answers its parent's questions in batches.
import { setImmediate } from 'node:timers/promises';
import { type ItemId, loadModel, type Recommendation, type Recommender, useBackend } from 'longspan';

export type Question = { k: number } & ({ history: ItemId[] } | { id: ItemId });
export type Asked = Question & { ticket: number };
/** Ticket 0 says whether the checkpoint has opened. `batch` counts the questions that were answered together. */
export type Reply = { ticket: number; items?: Recommendation[]; batch?: number; status?: number; error?: string };

const largestBatch = 128;
const waiting: Asked[] = [];
const reply = (replies: Reply[]) => process.connected && process.send?.(replies);

/** All histories share one pass over the catalogue. */
async function answer(model: Recommender, batch: Asked[]): Promise<Reply[]> {
  const next = batch.filter((asked) => 'history' in asked);
  const histories = next.map(({ history }) => history);
  const options = { k: Math.max(...batch.map(({ k }) => k)), unknownItems: 'skip' } as const;
  const lists = await model.recommendBatch(histories, options);
  const replies = next.map(({ ticket, k }, i): Reply => ({ ticket, items: lists[i].slice(0, k), batch: next.length }));
  for (const { ticket, id, k } of batch.filter((asked) => 'id' in asked)) {
    if (model.items.indexOf(String(id)) >= 0) replies.push({ ticket, items: await model.similar(id, { k }) });
    else replies.push({ ticket, status: 404, error: 'The model does not know this item.' });
  }
  return replies;
}

/** Questions that arrive during one batch make the next. */
async function work(model: Recommender): Promise<void> {
  while (waiting.length > 0) {
    await setImmediate(); // lets in those that have already been sent
    const batch = waiting.slice(0, largestBatch);
    const failed = (error: Error) => batch.map(({ ticket }) => ({ ticket, error: error.message }));
    reply(await answer(model, batch).catch(failed));
    waiting.splice(0, batch.length);
  }
}

async function main(folder: string) {
  await useBackend('auto');
  const model = await loadModel(folder);
  if (model.kind !== 'SASRec' && model.kind !== 'BERT4Rec')
    throw new Error(`${folder} holds a ${model.kind}, which cannot recommend.`);
  await model.recommend([model.items.ids[0]]); // the first call is the slowest
  process.on('message', (asked: Asked) => waiting.push(asked) === 1 && work(model));
  reply([{ ticket: 0 }]);
}

// Ctrl-C reaches this process too. It ends when its parent lets go of it, with nothing left to answer.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => {});
main(process.argv[2]).catch((error) => reply([{ ticket: 0, error: error.message }]));
