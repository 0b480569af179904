/** The ways in which spreadsheets and databases write numbers and missing values. */

const DATABASE_BLANKS = ['NA', 'N/A', 'n/a', '<NA>', 'NaN', 'nan', 'NaT', 'NULL', 'null', 'None', '\\N'];
const SPREADSHEET_ERRORS = ['#N/A', '#VALUE!', '#REF!', '#DIV/0!', '#NAME?', '#NUM!', '#NULL!'];
const MISSING = new Set(['', ...DATABASE_BLANKS, ...SPREADSHEET_ERRORS]);

export const isDigit = (code: number) => code >= 48 && code <= 57;

/** The value of a cell of 1 to 15 digits, which a float holds exactly, and NaN for any other. */
export function parseDigits(cell: string): number {
  let value = cell.length > 0 && cell.length <= 15 ? 0 : Number.NaN;
  for (let i = 0; i < cell.length; i++) {
    const code = cell.charCodeAt(i);
    if (!isDigit(code)) return Number.NaN;
    value = 10 * value + (code - 48);
  }
  return value;
}

/** Whether a trimmed cell stands for no value. */
export function isMissing(cell: string): boolean {
  // Most cells start with a digit, and are spared the hashing.
  return !(cell.length > 0 && isDigit(cell.charCodeAt(0))) && MISSING.has(cell);
}

/** Whether a row's first cell starts a comment. The space is required, because `#1001` is a common form of id. */
export function isComment(cell: string): boolean {
  return cell === '#' || cell.startsWith('# ');
}

/** Whether a long number was saved as a spreadsheet displays it, such as 1.23457E+12, which loses digits. */
export function isRoundedBySpreadsheet(cell: string): boolean {
  const match = /^\d(?:[.,](\d{1,5}))?E\+(\d\d)$/.exec(cell);
  return match !== null && Number(match[2]) > (match[1]?.length ?? 0);
}

/** Reads `4.5`, `4,5`, `1,234,567` or `1.234,5`. Anything else is NaN, as is `1,234`, which can be read two ways. */
export function parseNumber(cell: string): number {
  if (/^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i.test(cell)) return Number(cell);
  if (/[０-９]/.test(cell)) return parseNumber(cell.normalize('NFKC'));
  if (/^[+-]?[1-9]\d{0,2},\d{3}$/.test(cell)) return Number.NaN;
  if (/^[+-]?\d+,\d+(?:e[+-]?\d+)?$/i.test(cell)) return Number(cell.replace(',', '.'));
  const grouped = /^([+-]?[1-9]\d{0,2}([,.'’\s])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?$/.exec(cell);
  return grouped ? Number(`${grouped[1].replaceAll(grouped[2], '')}.${grouped[3] ?? 0}`) : Number.NaN;
}
