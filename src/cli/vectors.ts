import { resolve } from 'node:path';
import type { IdVector } from '../api/recommend/vectors';
import { note, report } from './output';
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

interface VectorsFlags extends ExportFlags {
  items?: string;
  users?: string;
}

const columns = { id: 'text', title: 'text', vector: 'vector' } as const;

export async function vectors(folder: string, file: string | undefined, flags: VectorsFlags): Promise<void> {
  const { items, users, exact } = flags;
  if (items === undefined && users === undefined) throw new Error('Give --items FILE, --users FILE or both.');
  if (items && users && resolve(items) === resolve(users)) throw new Error('Give --items and --users a file each.');
  if (users === undefined && flags.time !== undefined)
    throw new Error('--time is for the vectors of users. Give --users FILE.');
  if (users === undefined) refuseLog(file, flags, '--users');
  const { model, backend } = await openRecommender(folder, flags);
  const log = users !== undefined || model.metadata.cli ? logFor(model, folder, file, flags) : undefined;
  for (const path of [items, users]) if (path !== undefined) await targetOf(path, log?.files ?? []);
  const data = users === undefined ? undefined : await log?.read();
  checkTime(model, flags, data);
  const time = momentOf(flags);

  if (model.blend) note("Vectors give the network's scores, without the counts that this model blends in.");
  const { dim } = model.config;
  const counts: Record<string, number> = {};
  const lines: string[] = [];
  const jobs = [
    { name: 'items', path: items, catalogue: model.items, source: () => model.itemVectors() },
    ...(data
      ? [{ name: 'users', path: users, catalogue: data.users, source: () => model.userVectors(data, { time }) }]
      : []),
  ];
  for (const { name, path, catalogue, source } of jobs) {
    if (path === undefined) continue;
    const job = { exact, total: catalogue.size, catalogues: [catalogue], source };
    const written = await exportTable(path, columns, { ...job, rowsOf: (entry: IdVector) => [{ ...entry }] });
    if (!written) return;
    counts[name] = written.count;
    lines.push(`Wrote ${written.count} ${name} to ${path}.`);
  }
  report(flags, { backend, dim, ...counts }, [...lines, `Each has ${dim} numbers. Rank by their inner product.`]);
}
