/** Item titles: reading a table of them, and attaching them to a log. */
import type { TableReader } from '../input/table';
import { instance } from '../options';
import { declaredHeader, findColumn, hasName } from '../table/header';
import type { Log } from './builder';
import { Catalogue } from './catalogue';
import { ITEM_NAMES, TITLE_NAMES } from './names';

/** Titles by item id. */
export type Titles = ReadonlyMap<string | number, string | undefined> | Readonly<Record<string, string | undefined>>;

const entriesOf = (titles: object): [unknown, unknown][] =>
  titles instanceof Map ? [...titles] : Object.entries(titles);

/** The check for an option of type `Titles`. */
export const titlesOption = () =>
  instance<Titles>(
    (value) =>
      typeof value === 'object' &&
      value !== null &&
      !Array.isArray(value) &&
      entriesOf(value).every(([, title]) => title === undefined || typeof title === 'string'),
    'a Map or an object from item id to title',
  );

/** The same log with titles on its items. */
export function withTitles(log: Log, titles: Titles | undefined): Log {
  if (titles === undefined) return log;
  const byId = new Map(entriesOf(titles).map(([id, title]) => [String(id), title as string | undefined]));
  const { ids } = log.items;
  const ordered = ids.map((id) => byId.get(id));
  return { ...log, items: new Catalogue(ids, ordered) };
}

/**
 * Reads a table of item ids and titles, such as movies.csv. Without a header, they are the first two columns.
 * @throws If the columns are unclear, or one id has two different titles.
 */
export const titlesReader: TableReader<Map<string, string>> = (table) => {
  const idNames = [...ITEM_NAMES, ['id']];
  const declared = declaredHeader(table);
  const header = (declared ? [declared] : table.head.slice(0, 20)).find(
    ({ cells }) => cells.length > 1 && hasName(cells, idNames) && hasName(cells, TITLE_NAMES),
  );
  const [{ cells: first }] = table.head;
  if (!header && (declared || table.width < 2 || hasName(first, idNames) || hasName(first.slice(0, 1), TITLE_NAMES))) {
    throw new Error(`${table.source}: a titles file needs an id and a title column. Name them item_id and title.`);
  }
  const fix = 'Keep only one of them.';
  const idColumn = (header && findColumn(header.cells, idNames, `${table.source}: the item`, fix)) ?? 0;
  const titleColumn = (header && findColumn(header.cells, TITLE_NAMES, `${table.source}: the title`, fix)) ?? 1;

  const titles = new Map<string, string>();
  const visit = (cells: string[], line: number) => {
    if (header && line <= header.line) return;
    const [id, title] = [cells[idColumn], cells[titleColumn]];
    if (!id || !title) return;
    if (header && cells.length > header.cells.length) {
      throw new Error('the row has more cells than the header. Put quotes around a title that holds the delimiter.');
    }
    if ((titles.get(id) ?? title) !== title) throw new Error(`the item "${id}" has a second title. List it once.`);
    titles.set(id, title);
  };
  const finish = () => {
    if (titles.size > 0) return titles;
    throw new Error(`${table.source} has no row with both an id and a title. Fill in both columns.`);
  };
  return { used: [idColumn, titleColumn], visit, finish };
};
