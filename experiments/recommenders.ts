/**
 * The recommenders' figures. Each run prints one line of JSON.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/recommenders.ts LOG ROW... [--seeds 0,1,2] [--validation]
 *
 * `--validation`, which is for choosing settings, reads no test data. `--model` and `--fit` take further options as JSON.
 */
import { parseArgs } from 'node:util';
import {
  HSTU,
  Interactions,
  loadInteractions,
  loadItemFeatures,
  PairCounts,
  Popularity,
  type RecommenderFitOptions,
  SASRec,
  type SASRecOptions,
  useBackend,
} from '../src';
import { habitsOf, protocolFor } from '../src/data/interactions/habits';
import { deriveSeed } from '../src/data/random';
import { chosenRows, dataPath, run } from './command';

const beauty = () => loadInteractions(dataPath('amazon/Beauty-5core.txt'));

/** A tenth of the items leave every history, except where they are its last. */
function withColdItems(data: Interactions): Interactions {
  const histories = data.users.ids.map((_, user) => Array.from(data.sequence(user), (item) => data.items.ids[item]));
  return Interactions.fromSequences(
    histories.map((ids) => ids.filter((id, i) => i === ids.length - 1 || deriveSeed(0, id) % 10 !== 0)),
  );
}

const logs: Record<string, () => Promise<Interactions>> = {
  'ml-1m': () => loadInteractions(dataPath('ml-1m/ml-1m.txt')),
  'ml-1m-times': () => loadInteractions(dataPath('ml-1m/half-with-times.csv.gz')),
  'ml-100k': () => loadInteractions(dataPath('ml-100k')),
  'ml-latest-small': () => loadInteractions(dataPath('ml-latest-small')),
  beauty,
  'beauty-cold': async () => withColdItems(await beauty()),
  assistments: () => loadInteractions(dataPath('assistments-2017/assistments-2017.csv.gz')),
  'online-retail': () =>
    loadInteractions(dataPath('online-retail/online-retail.csv.gz'), { columns: { rating: 'Quantity' }, minRating: 0 }),
};

const auto = (options: SASRecOptions) => new SASRec({ preset: 'auto', ...options });
const rows: Record<string, (options: SASRecOptions) => Promise<SASRec | HSTU | PairCounts>> = {
  counts: async ({ items }) => new PairCounts({ items }),
  auto: async (options) => auto(options),
  'auto-untimed': async (options) => auto({ ...options, time: false }),
  attributes: async (options) =>
    auto({ ...options, features: await loadItemFeatures(dataPath('amazon/Beauty-attributes.json')) }),
  hstu: async (options) => new HSTU(options),
  'hstu-untimed': async (options) => new HSTU({ ...options, time: false }),
  defaults: async (options) => new SASRec(options),
  accurate: async (options) => new SASRec({ ...options, preset: 'accurate' }),
};

run(async (args) => {
  const text = { type: 'string' } as const;
  const options = { seeds: text, model: text, fit: text, validation: { type: 'boolean' } } as const;
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const [[log, load]] = chosenRows(logs, positionals.slice(0, 1));
  await useBackend('auto');
  const data = await load();
  // As the command line chooses.
  const { ties, includeSeen } = protocolFor(data, habitsOf(data));
  const protocol = { split: { type: 'leave-one-out', ties }, includeSeen } as const;
  const on = values.validation ? 'validation' : 'test';

  if (includeSeen) {
    const metrics = await new Popularity(data, { split: protocol.split, personal: true }).evaluate(data, { on });
    console.log(JSON.stringify({ log, row: "the user's own items", on, ndcg: +metrics['ndcg@10'].toFixed(4) }));
  }
  for (const [row, create] of chosenRows(rows, positionals.slice(1))) {
    for (const seed of (values.seeds ?? '0').split(',').map(Number)) {
      const started = performance.now();
      const model = await create({ items: data.items, seed, ...JSON.parse(values.model ?? '{}') });
      const recipe: RecommenderFitOptions = { ...protocol, ...JSON.parse(values.fit ?? '{}') };
      const report = await model.fit(data, recipe);
      const seconds = Math.round((performance.now() - started) / 1000);
      const figures = async (more: object) => {
        const metrics = await model.evaluate(data, { on, ...more });
        return { ndcg: +metrics['ndcg@10'].toFixed(4), hr: +metrics['hr@10'].toFixed(4), users: metrics.users };
      };
      const own =
        model instanceof PairCounts
          ? model.settings
          : { blend: model.blend, network: model.blend && (await figures({ blend: false })) };
      const epochs = 'epochs' in report ? { epochs: report.epochs.length, best: report.bestEpoch } : {};
      const cold = log.endsWith('cold') ? await figures({ targets: 'cold' }) : undefined;
      const peakMB = Math.round(process.resourceUsage().maxRSS / 976.6);
      console.log(
        JSON.stringify({
          log,
          row,
          seed,
          ...values,
          on,
          seconds,
          peakMB,
          ...epochs,
          ...(await figures({})),
          cold,
          ...own,
        }),
      );
      if ('dispose' in model) model.dispose();
    }
  }
});
