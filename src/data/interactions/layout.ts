/** Works out what the rows and columns of an interaction file mean, and refuses to guess when it cannot tell. */
import { EmptyTable, type Row, type Table } from '../input/table';
import { declaredHeader, hasName, listNames, looksLikeHeader, normaliseName } from '../table/header';
import { looksLikeTime } from '../table/time';
import { isComment } from '../table/values';
import { columnIs, positionsByNames, repeatsUsers, USUAL_NAMES } from './by-names';
import { type Choice, chooseByValues } from './by-values';
import { ID_NAMES } from './choose-ids';
import { USER_NAMES } from './names';
import { type LayoutOptions, ROLES } from './roles';

/** A file with one interaction, or one list of them, a row. */
export interface TableLayout extends Choice {
  format: 'table';
  firstLine: number;
  header?: string[];
  /** The most cells that a row may have. */
  width: number;
}

export type Layout = TableLayout | { format: 'sequences'; firstLine: number };

/** How far down a header is looked for. */
const HEADER_ROWS = 20;

/** Decides the layout from the table's first rows. */
export function detectLayout(table: Table, options: LayoutOptions): Layout {
  const { source, lists } = table;
  const { columns = {} } = options;
  if (table.names && options.format === 'sequences') {
    throw new Error(`${source}: JSON and Parquet have named fields, and their lists are detected. Leave out "format".`);
  }
  const { header, body, firstLine, width } = outline(table, options);

  const hasColumns = Object.values(columns).some((column) => column !== undefined);
  const format = options.format ?? (!header && !hasColumns && looksLikeSequences(body) ? 'sequences' : 'table');
  if (format === 'sequences') {
    if (hasColumns || options.minRating !== undefined || typeof options.events === 'object') {
      throw new Error(
        `${source}: a file of sequences has only ids, so "columns", "events" and "minRating" do not apply.`,
      );
    }
    return { format, firstLine };
  }

  const sample = { source, names: header, width, body, lists };
  const choice =
    options.detect === 'names'
      ? { positions: positionsByNames(sample, options), separator: options.itemSeparator || undefined, warnings: [] }
      : chooseByValues(sample, options);
  const { positions } = choice;
  const used = Object.values(positions).filter((position) => position !== undefined);
  if (new Set(used).size < used.length) {
    throw new Error(`${source}: one column has two roles in ${JSON.stringify(positions)}. Check "columns".`);
  }
  const needs = [
    [options.minRating !== undefined, '"minRating" needs a rating', 'rating'],
    [typeof options.events === 'object', '"events" needs a type', 'event'],
    [positions.clock !== undefined, 'a time of day needs a date', 'time'],
  ] as const;
  for (const [applies, need, role] of needs) {
    if (!applies || positions[role] !== undefined) continue;
    throw new Error(`${source}: ${need} column, and none was found. Set "columns.${role}".`);
  }
  return { format, firstLine, header, width, ...choice };
}

/** The layout of a further part of a log: the same columns, wherever this file has them. */
export function followLayout(table: Table, first: Layout, firstSource: string, options: LayoutOptions): Layout {
  if (first.format === 'sequences') return detectLayout(table, { ...options, format: 'sequences' });
  const { header, firstLine, width } = outline(table, options);
  const differs = (problem: string) =>
    new Error(`${table.source} ${problem}, unlike ${firstSource}. Give only files that are parts of one log.`);
  const names = first.header;
  if (!names || !header) {
    // Splitting a file by lines leaves its header in the first part alone.
    if (header) throw differs('has a header');
    if (width !== first.width) throw differs(`has ${width} columns`);
    return { ...first, firstLine };
  }
  const find = (position?: number) => {
    if (position === undefined) return undefined;
    if (header[position] === names[position]) return position;
    const found = header.findIndex((name) => normaliseName(name) === normaliseName(names[position]));
    return found < 0 ? undefined : found;
  };
  const positions = { ...first.positions };
  for (const role of ROLES) {
    const position = first.positions[role];
    if (position === undefined) continue;
    const found = find(position);
    if (found === undefined) throw differs(`has no column ${listNames([names[position]])}`);
    positions[role] = found;
  }
  return { ...first, firstLine, header, width, positions, quantity: find(first.quantity) };
}

function outline(table: Table, options: LayoutOptions) {
  const declared = declaredHeader(table);
  const { header, body } = declared ? { header: declared, body: table.head } : splitAtHeader(table, options);
  const firstLine = header ? header.line + 1 : body[0].line;
  return { header: header?.cells, body, firstLine, width: header?.cells.length ?? table.width };
}

function splitAtHeader({ source, head }: Table, options: LayoutOptions): { header?: Row; body: Row[] } {
  const rows = head.filter(({ cells }) => !isComment(cells[0]) || hasName(cells, USER_NAMES));
  // A line with one cell, above the first line with several, is a title.
  const start = rows.findIndex(({ cells }) => cells.filter(Boolean).length > 1);
  if (start < 0) {
    throw new Error(`${source}: found one column, but a user and an item are needed. Set "delimiter" if it has more.`);
  }
  const candidates = rows.slice(start);
  const header = options.header === false ? undefined : findHeader(candidates, options);
  const body = candidates.filter(({ line }) => !header || line > header.line);
  if (body.length === 0) throw new EmptyTable(`${source}: found no interactions below the header.`);
  return { header, body };
}

function findHeader(rows: Row[], { columns = {}, header: required, detect }: LayoutOptions): Row | undefined {
  const holds = ({ cells }: Row, role: 'user' | 'item', known = USUAL_NAMES[role]) => {
    const given = columns[role];
    return hasName(cells, typeof given === 'string' ? [[normaliseName(given)]] : known);
  };
  const top = rows.slice(0, HEADER_ROWS);
  const complete = (detect === 'names' ? [USUAL_NAMES] : [USUAL_NAMES, ID_NAMES])
    .map((known) => top.find((row) => holds(row, 'user', known.user) && holds(row, 'item', known.item)))
    .find(Boolean);
  if (complete) return complete;
  const [first, ...rest] = rows;
  const named = Object.values(columns).some((column) => typeof column === 'string');
  return required || named || holds(first, 'user') || holds(first, 'item') || looksLikeHeader(first, rest)
    ? first
    : undefined;
}

/** Sequences have one line for each user, and their lengths vary. */
function looksLikeSequences(rows: Row[]): boolean {
  const lengths = new Set(rows.map(({ cells }) => cells.length));
  const timed = [2, 3].some((position) => columnIs(rows, position, looksLikeTime) && !columnIs(rows, 1, looksLikeTime));
  const hasDates = [0, 1, 2].some((position) =>
    columnIs(rows, position, (cell) => /\d:\d\d/.test(cell) && looksLikeTime(cell)),
  );
  return lengths.size > 1 && rows.some(({ cells }) => cells.length > 2) && !repeatsUsers(rows) && !timed && !hasDates;
}
