/**
 * A warm start against training from nothing, on Online Retail cut by date.
 *
 *     npx tsx experiments/warm-start.ts earlier|cold|warm online-retail.csv.gz FOLDER
 *
 * Run the three in that order. The earlier model knows the log up to 14 October 2011, and both contenders learn it up to
 * 11 November. Each known customer's first basket after that is a target: every other one validates, and the rest test.
 * Validation chooses the epoch of training from nothing, whose time is counted up to that epoch and without validation.
 * A warm start's time includes loading and growing the earlier model.
 */
import { join } from 'node:path';
import { Interactions, loadInteractions, loadModel, Popularity, SASRec, useBackend } from 'longspan';
import { run } from './command';

const cuts = { earlier: Date.UTC(2011, 9, 14), latest: Date.UTC(2011, 10, 11) };
const split = { type: 'none', ties: 'basket' } as const;
const recipe = { split, includeSeen: true, progress: false };
const k = 10;
/** SASRec's default. */
const patience = 10;

type Row = { user: string; item: string; time: Date };
/** Items by user. */
type Baskets = Map<string, Set<string>>;

/** Each user's basket at the time of the first of their `rows`. */
function firstBaskets(rows: readonly Row[]): Baskets {
  const [baskets, times] = [new Map() as Baskets, new Map<string, number>()];
  for (const { user, item, time } of rows) {
    if (!times.has(user)) times.set(user, +time);
    if (times.get(user) === +time) baskets.set(user, (baskets.get(user) ?? new Set<string>()).add(item));
  }
  return baskets;
}

/** The log before `cut`, and the baskets that its users come back for before `end`. */
async function cutAt(file: string, cut: number, end = Infinity) {
  const all = await loadInteractions(file, { columns: { rating: 'Quantity' }, minRating: 0 });
  const rows = all.users.ids.flatMap((user, index) =>
    Array.from(all.times(index) ?? [], (time, i) => ({
      user,
      item: all.items.ids[all.sequence(index)[i]],
      time: new Date(time),
    })),
  );
  const log = Interactions.fromRows(rows.filter(({ time }) => +time < cut));
  const later = rows.filter(({ user, time }) => +time >= cut && +time < end && log.users.indexOf(user) >= 0);
  return { log, targets: firstBaskets(later) };
}

const mean = (values: number[]) => values.reduce((a, b) => a + b, 0) / values.length;
const discounted = (hits: boolean[]) => hits.reduce((sum, hit, i) => sum + Number(hit) / Math.log2(i + 2), 0);

/** Each user's NDCG. */
async function gains(model: SASRec | Popularity, log: Interactions, targets: Baskets): Promise<number[]> {
  const found: number[] = [];
  for await (const { user, items } of model.recommendAll(log, { users: targets.keys(), k, includeSeen: true })) {
    const basket = targets.get(user) ?? new Set();
    const ideal = new Array(Math.min(k, basket.size)).fill(true);
    found.push(discounted(items.map(({ id }) => basket.has(id))) / discounted(ideal));
  }
  return found;
}

/** Trains a new model until validation stops improving, and saves the best with what it cost. */
async function fromNothing(log: Interactions, validation: Baskets, folder: string): Promise<void> {
  const [model, stop] = [new SASRec({ items: log.items }), new AbortController()];
  let [seconds, best] = [0, { epochs: 0, seconds: 0, ndcg: -1 }];
  await model.fit(log, {
    ...recipe,
    signal: stop.signal,
    async onEpoch({ epoch, seconds: more }) {
      seconds += more;
      const ndcg = mean(await gains(model, log, validation));
      console.log(`epoch ${epoch}  ${seconds.toFixed(1)} s  validation NDCG@${k} ${ndcg.toFixed(4)}`);
      if (ndcg > best.ndcg) {
        best = model.metadata = { epochs: epoch, seconds, ndcg };
        await model.save(folder);
      } else if (epoch - best.epochs >= patience) stop.abort();
    },
  });
}

async function latest(file: string) {
  const { log, targets } = await cutAt(file, cuts.latest);
  const [validation, test] = [0, 1].map((half): Baskets => new Map([...targets].filter((_, i) => i % 2 === half)));
  return { log, validation, test };
}

async function earlier(file: string, folder: string): Promise<void> {
  const { log, targets } = await cutAt(file, cuts.earlier, cuts.latest);
  await fromNothing(log, targets, join(folder, 'earlier'));
}

async function cold(file: string, folder: string): Promise<void> {
  const { log, validation } = await latest(file);
  await fromNothing(log, validation, join(folder, 'cold'));
}

async function warm(file: string, folder: string): Promise<void> {
  const { log, validation, test } = await latest(file);
  const open = (name: string) => loadModel(join(folder, name), { kind: 'SASRec' });
  const [old, fresh] = [await open('earlier'), await open('cold')];
  const cost = fresh.metadata as { epochs: number; seconds: number };
  const update = async (epochs: number) => {
    const started = performance.now();
    const model = (await open('earlier')).withItems(log.items);
    await model.fit(log, { ...recipe, epochs, schedule: 'linear' });
    return { model, epochs, seconds: (performance.now() - started) / 1000 };
  };
  const rows: Record<string, { model: SASRec | Popularity; epochs?: number; seconds?: number }> = {
    'from nothing': { model: fresh, ...cost },
    "warm start, the command line's": await update(2),
    'warm start, a sixth of the epochs': await update(Math.ceil(cost.epochs / 6)),
    'the earlier model': { model: old },
    popularity: { model: new Popularity(log, { split }) },
    personal: { model: new Popularity(log, { split, personal: true }) },
  };
  const reference = await gains(fresh, log, test);
  const table = [];
  for (const [name, { model, epochs, seconds }] of Object.entries(rows)) {
    const own = await gains(model, log, test);
    const gaps = own.map((value, i) => value - reference[i]);
    const gap = mean(gaps);
    const error = 1.96 * Math.sqrt(mean(gaps.map((value) => (value - gap) ** 2)) / gaps.length);
    table.push({
      name,
      epochs,
      seconds: seconds?.toFixed(1),
      validation: mean(await gains(model, log, validation)).toFixed(4),
      test: mean(own).toFixed(4),
      'less from nothing': `${gap.toFixed(4)} ± ${error.toFixed(4)}`,
    });
  }
  console.log(`${test.size} test customers, ${log.items.size - old.items.size} new items among ${log.items.size}`);
  console.table(table);
}

run(async ([task, file, folder]) => {
  const tasks = { earlier, cold, warm };
  if (!Object.hasOwn(tasks, task) || !folder) throw new Error('Give earlier, cold or warm, the log and a folder.');
  await useBackend('auto');
  await tasks[task as keyof typeof tasks](file, folder);
});
