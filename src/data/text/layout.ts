/** Works out which rows and columns of a table hold the texts and their labels. */
import type { Row, Table } from '../input/table';
import { declaredHeader, hasName, listNames } from '../table/header';
import { isComment, parseNumber } from '../table/values';
import { locateColumns, type Role, spellingsOf, type TextColumns } from './columns';

/** How a table of labelled text is laid out. Whatever is left out is detected. */
export interface LayoutOptions {
  columns?: TextColumns;
  /** What separates cells. */
  delimiter?: string;
  /** Whether the file has a row of column names. */
  header?: boolean;
}

/** How far down a header is looked for. */
const HEADER_ROWS = 20;

/** Of two unnamed columns, the label is the shorter, as long as it also repeats at least as much. */
function guessPositions(rows: Row[]): Record<Role, number> | undefined {
  const [first, second] = [0, 1].map((position) => {
    const cells = rows.map((row) => row.cells[position] ?? '');
    const numeric = cells.every((cell) => !Number.isNaN(parseNumber(cell)));
    return { position, numeric, length: cells.join('').length, distinct: new Set(cells).size };
  });
  const [text, label] = first.length >= second.length ? [first, second] : [second, first];
  const repeats = label.distinct < rows.length || rows.length <= 10;
  return repeats && label.distinct <= text.distinct && !text.numeric
    ? { text: text.position, label: label.position }
    : undefined;
}

function unnamedPositions(table: Table, rows: Row[], columns: TextColumns): Record<Role, number> {
  const { source, width } = table;
  if (columns.text !== undefined || columns.label !== undefined) {
    return locateColumns(
      source,
      Array.from({ length: width }, (_, position) => String(position)),
      columns,
    );
  }
  const guess = width === 2 ? guessPositions(rows) : undefined;
  if (guess) return guess;
  throw new Error(
    `${source}: cannot tell which columns are the text and the label (line ${rows[0].line} has ` +
      `${listNames(rows[0].cells)}). Set "columns" to names or positions, such as { text: 0, label: 1 }, or "delimiter".`,
  );
}

function findHeader(rows: Row[], columns: TextColumns, required?: boolean): Row | undefined {
  const holds = (row: Row, role: Role) => hasName(row.cells, spellingsOf(role, columns));
  const complete = rows.slice(0, HEADER_ROWS).find((row) => holds(row, 'text') && holds(row, 'label'));
  if (complete) return complete;
  const [first, ...rest] = rows;
  if (required || Object.values(columns).some((column) => typeof column === 'string')) return first;
  // A class can be called "question" or "review", but then it comes up again in its column.
  const recurs = first.cells.some((cell, position) => rest.some((row) => row.cells[position] === cell));
  return !recurs && (holds(first, 'text') || holds(first, 'label')) ? first : undefined;
}

/** Whether the first row, though it has no known name, is a header: it tops a column of numbers with a word. */
function hasUnknownHeader(source: string, [first, ...rest]: Row[], positions: Record<Role, number>): boolean {
  const isNumber = (cell = '') => !Number.isNaN(parseNumber(cell));
  const label = first.cells[positions.label];
  const labels = rest.map((row) => row.cells[positions.label]);
  const couldBeName = (cell = '') => /^\p{L}[^.!?]*$/u.test(cell) && cell.split(' ').length <= 3;
  if (rest.length === 0 || labels.includes(label) || !couldBeName(label)) return false;
  if (!couldBeName(first.cells[positions.text])) return false;
  if (labels.every((cell) => isNumber(cell))) return true;
  if (2 * new Set(labels).size > labels.length) return false;
  throw new Error(
    `${source}: line ${first.line} (${listNames(first.cells)}) could be column names or an example. ` +
      'Set "header" to true or false.',
  );
}

/** Whether a row of delimited text is a comment. */
export const isRemark = (cells: string[]) => cells.length === 1 && isComment(cells[0]);

/** Decides the header and the columns from the table's first rows. */
export function detectLayout(table: Table, options: LayoutOptions): Record<Role, number> & { header?: Row } {
  const { source } = table;
  const { columns = {} } = options;
  const declared = declaredHeader(table);
  if (declared) return { header: declared, ...locateColumns(source, declared.cells, columns) };
  const rows = table.head.filter(({ cells }) => !isRemark(cells));
  if (!rows.some(({ cells }) => cells.length > 1)) {
    throw new Error(`${source}: found one column, but a text and a label are needed. Set "delimiter" if it has more.`);
  }
  // Lines of one cell above a header are titles. Without a header, they are examples that lack a label.
  const candidates = rows.slice(rows.findIndex(({ cells }) => cells.length > 1));
  let header = options.header === false ? undefined : findHeader(candidates, columns, options.header);
  const positions = header
    ? locateColumns(source, header.cells, columns)
    : unnamedPositions(table, candidates, columns);
  if (!header && options.header === undefined && hasUnknownHeader(source, candidates, positions)) [header] = candidates;
  return { header, ...positions };
}
