/** Opens delimited text as a table. Readers of every kind of table start here and never see bytes or delimiters. */
import { messageOf } from '../options';
import { type DecodeOptions, decodeText } from './decode';
import { detectDelimiter, mostFrequent } from './delimiter';
import { forEachRow, type RowVisitor } from './rows';

export interface TableOptions extends DecodeOptions {
  /** What separates cells. Default: detected among `::`, tab, semicolon, pipe, comma and spaces. */
  delimiter?: string;
}

export interface Row {
  /** Trimmed, and without empty cells at the end. */
  cells: string[];
  /** The line on which the row starts, counted from 1. */
  line: number;
}

/** Rows that can be read any number of times. Blank rows are left out. */
export interface Table {
  /** Names the table in messages. */
  source: string;
  /** The first rows, at least one, from which to work out the header and the columns. */
  head: Row[];
  /** The usual number of cells in those rows. */
  width: number;
  /** Visits every row. What `visit` throws is thrown again with the source and the line in front. */
  scan(visit: RowVisitor): void;
}

const HEAD_ROWS = 1000;

/** @throws If the input is empty, or is not delimited text. */
export function openTable(input: string | Uint8Array, options: TableOptions = {}): Table {
  const { source = 'The input' } = options;
  const decoded = typeof input === 'string' ? input.replace(/^\ufeff/, '') : decodeText(input, options);
  refuseOtherText(decoded, source);
  // Excel names the delimiter on a first line of its own. That line is blanked, so that line numbers stay right.
  const declared = /^"?sep=(.)"?(?=[\r\n])/i.exec(decoded);
  const text = decoded.slice(declared?.[0].length, decoded.endsWith('\x1a') ? -1 : undefined).replace(/\r\n?/g, '\n');
  const delimiter = options.delimiter ?? declared?.[1] ?? detectDelimiter(text);

  const scan = (visit: RowVisitor) => {
    const visitWithLine: RowVisitor = (cells, line) => {
      try {
        return visit(cells, line);
      } catch (error) {
        throw new Error(`${source}, line ${line}: ${messageOf(error)}`);
      }
    };
    const fault = forEachRow(text, delimiter, visitWithLine);
    if (fault) throw new Error(`${source}, line ${fault.line}: ${fault.problem}`);
  };
  const head: Row[] = [];
  scan((cells, line) => head.push({ cells, line }) < HEAD_ROWS);
  if (head.length === 0) throw new Error(`${source} is empty.`);
  return { source, head, width: mostFrequent(head.map(({ cells }) => cells.length)).value, scan };
}

function refuseOtherText(text: string, source: string): void {
  const start = text.slice(0, 200).trimStart();
  if (/^(?:\[\s*)?\{\s*["']|^\[\s*\[/.test(start)) throw new Error(`${source} is JSON. Export it as CSV.`);
  if (/^<(?:!doctype|html|\?xml)/i.test(start)) {
    throw new Error(`${source} is HTML or XML, not a table. If it was downloaded, fetch the raw file instead.`);
  }
  if (start.startsWith('version https://git-lfs')) {
    throw new Error(`${source} is a Git LFS pointer. Run "git lfs pull" to fetch the data.`);
  }
}
