/** Recognising header rows, and finding columns in them by name. */
import type { Row, Table } from '../input/table';
import { describe } from '../options';
import { isMissing } from './values';

/** Groups of normalised names for one column. A match in an earlier group wins over any in a later one. */
export type Spellings = readonly (readonly string[])[];

/** Reduces `User ID`, `userId`, `user_id:token` and `User (id)` alike to `userid`. */
export function normaliseName(name: string): string {
  return name
    .normalize('NFKC')
    .toLowerCase()
    .replace(/:(?:token|float)(?:_seq)?$|\((?:utc|ms|s)\)$/, '')
    .replace(/[^\p{L}\p{N}]/gu, '');
}

/** The names of a JSON or Parquet table, as a header above its first row. */
export function declaredHeader({ names }: Table): Row | undefined {
  return names && { cells: names, line: 0 };
}

/** Whether any cell is one of the spellings. */
export function hasName(cells: readonly string[], spellings: Spellings): boolean {
  return cells.map(normaliseName).some((name) => spellings.some((group) => group.includes(name)));
}

/**
 * The position of the column with one of the spellings, if there is one.
 * @throws If several fit equally well, with `subject` and `fix` around their names.
 */
export function findColumn(
  names: readonly string[],
  spellings: Spellings,
  subject: string,
  fix: string,
): number | undefined {
  for (const group of spellings) {
    const matches = names.filter((name) => group.includes(normaliseName(name)));
    if (matches.length === 1) return names.indexOf(matches[0]);
    if (matches.length > 1) throw new Error(`${subject} could be any of the columns ${listNames(matches)}. ${fix}`);
  }
  return undefined;
}

/** Whether a row of unknown words is a header: it has no number, and tops a column in which every value has digits. */
export function looksLikeHeader(row: Row, below: readonly Row[]): boolean {
  if (row.cells.some((cell) => /^\d/.test(cell))) return false;
  return row.cells.some((name, position) => {
    const values = below.map(({ cells }) => cells[position] ?? '').filter((cell) => !isMissing(cell));
    if (isMissing(name) || values.length === 0) return false;
    return /\d/.test(name) ? values.every((cell) => /^[\d.,]+$/.test(cell)) : values.every((cell) => /\d/.test(cell));
  });
}

/** Names or cells as they should appear in a message. */
export function listNames(names: readonly string[], most = 12): string {
  return names.slice(0, most).map(describe).join(', ') + (names.length > most ? ', …' : '');
}
