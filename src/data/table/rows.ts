/** Splits delimited text into rows of trimmed cells, a piece at a time. */
import Papa from 'papaparse';

/** Receives a row and the line it starts on, counted from 1. Returning `false` stops the reading. */
export type RowVisitor = (cells: string[], line: number) => unknown;

/** Small pieces keep the parser's arrays short-lived, so memory does not grow with the number of rows. */
const PIECE_LENGTH = 2 ** 16;
/** The parser recurses once per piece, so their number is bounded. */
const MAX_PIECES = 500;

/**
 * Visits each row that is not blank, without its trailing empty cells. A space as delimiter means any run of spaces.
 * @param text Its lines must end in `\n`.
 * @param onBadQuotes Called instead of `visit` for a row whose quotes do not pair up, after which the reading stops.
 */
export function forEachRow(
  text: string,
  delimiter: string,
  visit: RowVisitor,
  onBadQuotes: (line: number) => void,
): void {
  // MovieLens `::` files have no quoting, and some of their titles start with a quotation mark.
  const quoting = delimiter !== '::' && text.includes('"');
  let line = 1;
  Papa.parse<string[]>(text, {
    delimiter,
    newline: '\n',
    fastMode: !quoting,
    chunkSize: Math.max(PIECE_LENGTH, Math.ceil(text.length / MAX_PIECES)),
    step: ({ data, errors }, parser) => {
      if (errors.length > 0) {
        onBadQuotes(line);
        return parser.abort();
      }
      const start = line;
      line += quoting ? data.join('').split('\n').length : 1;
      const cells = tidy(data, delimiter);
      if (cells.length > 0 && visit(cells, start) === false) parser.abort();
    },
  });
}

function tidy(cells: string[], delimiter: string): string[] {
  let kept = 0;
  for (const raw of cells) {
    let cell = raw.trim();
    // The parser sees no quoting in `a, "b"`, because the quote does not start the cell.
    if (cell[0] === '"' && raw[0] !== '"' && /^"[^"]*"$/.test(cell)) cell = cell.slice(1, -1).trim();
    if (cell !== '' || delimiter !== ' ') cells[kept++] = cell;
  }
  while (kept > 0 && cells[kept - 1] === '') kept--;
  if (kept < cells.length) cells.length = kept;
  return cells;
}
