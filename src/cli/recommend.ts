import { describe } from '../data/options';
import type { Recommendation, Recommender } from '../index';
import { pick } from './flags';
import { warnOfUnknown } from './log';
import { report, warn } from './output';
import {
  checkTime,
  type ExportFlags,
  exportTable,
  logFor,
  momentOf,
  openRecommender,
  refuseLog,
  targetOf,
} from './serving';

interface RecommendFlags extends ExportFlags {
  history?: string[];
  similar?: string;
  user?: string;
  out?: string;
  k?: number;
  allow?: string[];
  deny?: string[];
  includeSeen?: boolean;
}

export function itemLines(items: readonly Recommendation[]): string[] {
  const width = items.reduce((widest, { id }) => Math.max(widest, id.length), 0);
  return items.map(({ id, score, title = '' }, i) =>
    `${String(i + 1).padStart(3)}  ${id.padEnd(width)}  ${score.toFixed(4).padStart(8)}  ${title}`.trimEnd(),
  );
}

function checkIds({ items }: Recommender, flags: RecommendFlags): void {
  const { history = [] } = flags;
  const unknownIn = (ids: string[] = []) => ids.filter((id) => items.indexOf(id) < 0);
  if (history.length > 0 && unknownIn(history).length === history.length)
    throw new Error(`No item of --history is known to the model, whose ids look like ${describe(items.ids[0])}.`);
  for (const list of ['history', 'allow', 'deny'] as const) warnOfUnknown(list, unknownIn(flags[list]));
}

const listColumns = { user: 'text', rank: 'integer', item: 'text', score: 'number', title: 'text' } as const;

export async function recommend(folder: string, file: string | undefined, flags: RecommendFlags): Promise<void> {
  const { history, similar, user, out } = flags;
  if ([history, similar, user, out].every((given) => given === undefined)) {
    throw new Error(
      'Give --history a,b,c or --user ID for the next items, --out FILE for those of all users, or --similar ID for items like one.',
    );
  }
  if (user === undefined && out === undefined) refuseLog(file, flags, '--user and --out');
  const { model, backend } = await openRecommender(folder, flags);
  checkIds(model, flags);
  const filters = pick(flags, ['k', 'allow', 'deny']);
  const options = { ...filters, includeSeen: flags.includeSeen, time: momentOf(flags) };

  if (out !== undefined) {
    const log = logFor(model, folder, file, flags);
    const target = await targetOf(out, log.files);
    const data = await log.read();
    checkTime(model, flags, data);
    const written = await exportTable(target, listColumns, {
      ...flags,
      total: data.users.size,
      catalogues: [model.items, data.users],
      source: (signal) => model.recommendAll(data, { ...options, signal }),
      rowsOf: ({ user, items }) =>
        items.map(({ id, score, title }, i) => ({ user, rank: i + 1, item: id, score, title })),
    });
    if (!written) return;
    const { count: users, rows } = written;
    return report(flags, { backend, out, users, rows }, [`Wrote ${rows} rows for ${users} users to ${out}.`]);
  }

  let items: Recommendation[] = [];
  if (user === undefined) checkTime(model, flags);
  if (similar !== undefined) items = await model.similar(similar, filters);
  else if (user === undefined) items = await model.recommend(history ?? [], { ...options, unknownItems: 'skip' });
  else {
    const data = await logFor(model, folder, file, flags).read();
    checkTime(model, flags, data);
    for await (const list of model.recommendAll(data, { ...options, users: [user] })) items = list.items;
  }
  if (items.length === 0) warn('No item is left to list.');
  report(flags, { backend, items }, itemLines(items));
}
