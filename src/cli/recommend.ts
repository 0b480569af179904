import { describe } from '../data/options';
import { type BackendName, loadModel, type Recommendation, useBackend } from '../index';
import { type OutputFlags, pick } from './flags';
import { report, warn } from './output';

interface RecommendFlags extends OutputFlags {
  history?: string[];
  similar?: string;
  k?: number;
  allow?: string[];
  deny?: string[];
  includeSeen?: boolean;
  backend?: BackendName;
}

export function itemLines(items: readonly Recommendation[]): string[] {
  const width = items.reduce((widest, { id }) => Math.max(widest, id.length), 0);
  return items.map(({ id, score, title = '' }, i) =>
    `${String(i + 1).padStart(3)}  ${id.padEnd(width)}  ${score.toFixed(4).padStart(8)}  ${title}`.trimEnd(),
  );
}

export async function recommend(folder: string, flags: RecommendFlags): Promise<void> {
  const { history = [], similar } = flags;
  if (!flags.history && similar === undefined)
    throw new Error('Give --history a,b,c for the next items, or --similar ID for items like one.');
  const backend = await useBackend(flags.backend);
  const model = await loadModel(folder);
  if (model.kind !== 'SASRec' && model.kind !== 'BERT4Rec')
    throw new Error(`${folder} holds a ${model.kind}, which cannot recommend. Give a folder from "train rec".`);

  const unknownIn = (ids: string[] = []) => ids.filter((id) => model.items.indexOf(id) < 0);
  if (history.length > 0 && unknownIn(history).length === history.length)
    throw new Error(`No item of --history is known to the model, whose ids look like ${describe(model.items.ids[0])}.`);
  for (const list of ['history', 'allow', 'deny'] as const) {
    const unknown = unknownIn(flags[list]);
    const more = unknown.length > 5 ? ` and ${unknown.length - 5} more` : '';
    if (unknown.length > 0)
      warn(`Skipped unknown items of --${list}: ${unknown.slice(0, 5).map(describe).join(', ')}${more}.`);
  }

  const filters = pick(flags, ['k', 'allow', 'deny']);
  const items = await (similar === undefined
    ? model.recommend(history, { ...filters, includeSeen: flags.includeSeen, unknownItems: 'skip' })
    : model.similar(similar, filters));
  if (items.length === 0) warn('No item is left to list.');
  report(flags, { backend, items }, itemLines(items));
}
