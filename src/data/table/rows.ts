/** Splits delimited text into rows of trimmed cells, a piece at a time. */
import Papa from 'papaparse';

/** Receives a row and the line it starts on, counted from 1. Returning `false` stops the reading. */
export type RowVisitor = (cells: string[], line: number) => unknown;

/** What is wrong with the row that starts on `line`. */
interface Fault {
  line: number;
  problem: string;
}

/** Small pieces keep the parser's arrays short-lived, so memory does not grow with the number of rows. */
const PIECE_LENGTH = 2 ** 16;
/** The parser recurses once per piece, so their number is bounded. */
const MAX_PIECES = 500;
/** An unfinished row is parsed again with every piece, so one that never ends would take quadratic time and memory. */
const MAX_ROW_LENGTH = 4_000_000;

const BAD_QUOTES =
  'a quoted value is not closed properly. Close it and double any quote inside it, or set "delimiter".';
const TOO_LONG = 'the row runs on for over 4 million characters. Look for an unclosed quote, or shorten the row.';

/**
 * Visits each row that is not blank, without its trailing empty cells. A space as delimiter means any run of spaces.
 * @param text Its lines must end in `\n`.
 * @returns The malformed row at which the reading stopped, if there was one.
 */
export function forEachRow(text: string, delimiter: string, visit: RowVisitor): Fault | undefined {
  // MovieLens `::` files have no quoting, and some of their titles start with a quotation mark.
  const quoting = delimiter !== '::' && text.includes('"');
  const chunkSize = Math.max(PIECE_LENGTH, Math.ceil(text.length / MAX_PIECES));
  let line = 1;
  let piecesInRow = 0;
  let fault: Fault | undefined;
  const fail = (parser: Papa.Parser, problem: string) => {
    fault ??= { line, problem };
    parser.abort();
  };
  Papa.parse<string[]>(text, {
    delimiter,
    newline: '\n',
    fastMode: !quoting,
    chunkSize,
    step: ({ data, errors }, parser) => {
      if (errors.length > 0) return fail(parser, BAD_QUOTES);
      piecesInRow = 0;
      const start = line;
      line += quoting ? data.join('').split('\n').length : 1;
      const cells = tidy(data, delimiter);
      if (cells.length > 0 && visit(cells, start) === false) parser.abort();
    },
    chunk: ({ errors }: Papa.ParseResult<string[]>, parser: Papa.Parser) => {
      // These errors belong to the unfinished row. One alone may only mean that the piece ended just after a quote.
      if (errors.length > 1) fail(parser, BAD_QUOTES);
      else if (piecesInRow++ * chunkSize > MAX_ROW_LENGTH) fail(parser, TOO_LONG);
    },
    complete: () => {},
  });
  return fault;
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
