/** Cuts whole lines of delimited text into rows of trimmed cells. */
import Papa from 'papaparse';
import { countLines } from './decode';

/** Receives a row that is not blank, and the line it starts on. Returning `false` stops the cutting. */
export type RowVisitor = (cells: string[], line: number) => unknown;

export interface Dialect {
  /** A space means any run of spaces. */
  delimiter: string;
  /** Whether quotation marks follow the rules of CSV, rather than being ordinary text. */
  quoting: boolean;
}

/** Where the cutting stopped. */
interface Stop {
  /** The text from the first row that was not visited. */
  rest: string;
  /** The line on which that row starts. */
  line: number;
  /** What is wrong with its quotes. More text may yet close an open one. */
  quote?: 'open' | 'malformed';
}

/** MovieLens `::` files have no quoting, and some of their titles start with a quotation mark. */
export const dialectOf = (delimiter: string): Dialect => ({ delimiter, quoting: delimiter !== '::' });

/** @param line The number of the first line of `text`. */
export function cutRows(text: string, { delimiter, quoting }: Dialect, line: number, visit: RowVisitor): Stop {
  // The parser would drop a leading mark without counting it, and its positions would be off by one.
  if (quoting && text.includes('"')) return cutQuoted(text.replace(/^\ufeff+/, ''), delimiter, line, visit);
  return cutPlain(text, delimiter, line, visit);
}

/** Large logs have no quotes, and this spares them the parser's objects for each row. */
function cutPlain(text: string, delimiter: string, firstLine: number, visit: RowVisitor): Stop {
  let start = 0;
  let line = firstLine;
  let next = text.indexOf(delimiter);
  while (start < text.length) {
    const found = text.indexOf('\n', start);
    const end = found < 0 ? text.length : found;
    const cells: string[] = [];
    for (; next >= 0 && next < end; next = text.indexOf(delimiter, start)) {
      cells.push(text.slice(start, next).trim());
      start = next + delimiter.length;
    }
    cells.push(text.slice(start, end).trim());
    start = end + 1;
    if (offer(cells, delimiter, line++, visit) === false) break;
  }
  return { rest: text.slice(start), line };
}

function cutQuoted(text: string, delimiter: string, firstLine: number, visit: RowVisitor): Stop {
  let start = 0;
  let line = firstLine;
  let quote: Stop['quote'];
  Papa.parse<string[]>(text, {
    delimiter,
    newline: '\n',
    step: ({ data, errors, meta }, parser) => {
      if (errors.length > 0) {
        quote = errors[0].code === 'MissingQuotes' ? 'open' : 'malformed';
        return parser.abort();
      }
      const answer = offer(data.map(trimQuoted), delimiter, line, visit);
      line += countLines(text, start, meta.cursor);
      start = meta.cursor;
      if (answer === false) parser.abort();
    },
  });
  return { rest: text.slice(start), line, quote };
}

/** The parser sees no quoting in `a, "b"`, because the quote does not start the cell. */
function trimQuoted(raw: string): string {
  const cell = raw.trim();
  return cell[0] === '"' && raw[0] !== '"' && /^"[^"]*"$/.test(cell) ? cell.slice(1, -1).trim() : cell;
}

/** Visits a row without its trailing empty cells, unless none is left. */
function offer(all: string[], delimiter: string, line: number, visit: RowVisitor): unknown {
  const cells = delimiter === ' ' && all.includes('') ? all.filter(Boolean) : all;
  while (cells.length > 0 && cells[cells.length - 1] === '') cells.pop();
  return cells.length > 0 ? visit(cells, line) : undefined;
}
