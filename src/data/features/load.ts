/** Reads a table of item features from the file system. */
import { findFile } from '../input/files';
import { loadTable } from '../input/load';
import { columnOption, tableOptions } from '../input/options';
import type { Table, TableReader } from '../input/table';
import { FURTHER_ITEM_NAMES, ITEM_NAMES } from '../interactions/names';
import { isNothing } from '../interactions/placeholders';
import { describe, messageOf, parseOptions } from '../options';
import { declaredHeader, hasName, listNames, looksLikeHeader, normaliseName } from '../table/header';
import { isComment, isMissing } from '../table/values';
import { decimalMarkOf, valuesOf } from './cells';
import { type FeatureOptions, type FeatureRow, ItemFeatures, kindsOption } from './item-features';

export interface LoadFeaturesOptions extends Omit<FeatureOptions, 'label'> {
  /** The column of ids, by name or by position from 0. Default: by its name, or else the first. */
  item?: string | number;
  /** Whether the first row names the columns. Without a header they are named 0, 1 and so on. Default: detected. */
  header?: boolean;
  delimiter?: string;
  encoding?: string;
}

const ID_NAMES = [ITEM_NAMES[0], ['id'], ...ITEM_NAMES.slice(1), ...FURTHER_ITEM_NAMES.slice(0, 2)];

/** The names of the columns, and their cells by row. */
type Cells = { names: string[]; rows: (string | undefined)[][]; isTyped?: boolean };

function headerOf(table: Table, wanted?: boolean) {
  const head = table.head.filter(({ cells }) => !isComment(cells[0] ?? ''));
  const [first] = head;
  if (table.names || wanted === false || !first) return declaredHeader(table);
  const named = head.slice(0, 20).find(({ cells }) => cells.length > 1 && hasName(cells, ID_NAMES));
  return named ?? (wanted || looksLikeHeader(first, head.slice(1)) ? first : undefined);
}

const cellsReader =
  (wanted?: boolean): TableReader<Cells> =>
  (table) => {
    const header = headerOf(table, wanted);
    const names = header?.cells ?? Array.from({ length: table.width }, (_, position) => `${position}`);
    const rows: Cells['rows'] = [];
    return {
      visit(cells, line) {
        if ((header && line <= header.line) || (!table.names && isComment(cells[0]))) return;
        if (cells.slice(names.length).some(Boolean))
          throw new Error(
            `the row has ${cells.length} cells, but ${names.length} were expected. Put quotes around a value that holds the delimiter.`,
          );
        if (!header || names.some((name, position) => name !== cells[position])) rows.push([...cells]);
      },
      finish: () =>
        table.names && rows.length === 1 && !hasName(names, ID_NAMES)
          ? keyedById(names, rows[0])
          : { names, rows, isTyped: Boolean(table.names) },
    };
  };

/** One JSON object from each id to its list of tags, or to an object of its features. */
function keyedById(ids: string[], cells: (string | undefined)[]): Cells {
  const records = cells.map(
    (cell): Record<string, unknown> => (cell?.startsWith('{') ? JSON.parse(cell) : { tags: cell }),
  );
  const names = [...new Set(records.flatMap((record) => Object.keys(record ?? {})))];
  const cellOf = (value: unknown) =>
    value == null ? undefined : typeof value === 'string' ? value : JSON.stringify(value);
  return {
    names: ['item_id', ...names],
    isTyped: true,
    rows: ids.map((id, i) => [id, ...names.map((name) => cellOf(records[i]?.[name]))]),
  };
}

/** Any row's id becomes an item that can be recommended, so a report's footer must not pass for one. */
const isItem = (id = '') => !isMissing(id) && !isNothing(id) && !/^(?:```|(?:grand |sub-?)?totals?:?$)/i.test(id);

/** A name that is repeated gets a number, as in `tag`, `tag.1`. */
function distinctNames(names: readonly string[]): string[] {
  const taken = new Set<string>();
  for (const name of names) {
    let own = name;
    for (let copy = 1; taken.has(own); copy++) own = `${name}.${copy}`;
    taken.add(own);
  }
  return [...taken];
}

function idColumn(names: string[], wanted: string | number | undefined, source: string): number {
  const named = ID_NAMES.map((group) => names.findIndex((name) => group.includes(normaliseName(name))));
  const position = typeof wanted === 'string' ? names.indexOf(wanted) : (wanted ?? named.find((at) => at >= 0) ?? 0);
  if (position >= 0 && position < names.length) return position;
  throw new Error(`${source} has no column ${describe(wanted)}. Set "item" to one of ${listNames(names)}.`);
}

/** Reads a table with a row for each item: CSV and its like, JSON or Parquet. See docs/recommenders.md. */
export async function loadItemFeatures(path: string, options: LoadFeaturesOptions = {}): Promise<ItemFeatures> {
  const where = 'loadItemFeatures';
  const entries = { ...tableOptions, item: columnOption, columns: kindsOption() };
  const { item, columns, header, ...reading } = parseOptions(where, entries, options);
  const file = await findFile(where, path);
  const { names, rows: all, isTyped } = await loadTable(file, { ...reading, asJson: true }, cellsReader(header));
  const id = idColumn(names, item, file.source);
  const rows = all.filter((cells) => isItem(cells[id]));
  const records = rows.map((cells): FeatureRow => Object.assign(Object.create(null), { item: cells[id] ?? '' }));
  const others = distinctNames(names).flatMap((name, position) =>
    // A data frame's index has no name, or this one.
    position === id || /^(?:|item|Unnamed: 0)$/.test(names[position])
      ? []
      : { name, cells: rows.map((own) => own[position]) },
  );
  // The numbers of JSON and Parquet have a point, whatever their text columns hold.
  const mark = isTyped ? '.' : decimalMarkOf(others);
  try {
    for (const { name, cells } of others) {
      // A column that is not wanted only has to be listed among the choices.
      const values = columns && !Object.hasOwn(columns, name) ? cells : valuesOf(name, cells, columns?.[name], mark);
      for (const [row, value] of values.entries()) records[row][name] = value;
    }
  } catch (cause) {
    throw new Error(`${file.source}: ${messageOf(cause)}`, { cause });
  }
  return ItemFeatures.fromRows(records, { columns, label: file.source });
}
