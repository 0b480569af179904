/** Delimited text: works out the delimiter and the quoting, and cuts rows as the text arrives. */
import { cutRows, type Dialect, dialectOf } from './rows';
import { MAX_ROW_LENGTH, mostFrequent, RowError, type RowSink, TOO_LONG } from './table';
import type { Stage } from './text';

/** In order of preference: the later ones are the more likely to occur inside a value. */
const DELIMITERS = ['::', '\t', ';', '|', ','];
const SAMPLE_ROWS = 100;
/** How much text is seen before the delimiter is chosen. */
const LOOK_AHEAD = 2 ** 18;
/** The same for text with tabs, where the first stray quote may be far down and changes what earlier quotes mean. */
const TAB_LOOK_AHEAD = 2 ** 24;

const BAD_QUOTES =
  'a quoted value is not closed properly. Close it and double any quote inside it, or set "delimiter".';

export function delimitedStage<T>(sink: RowSink<T>, given?: string): Stage<string, T> {
  let pending = '';
  let wanted = LOOK_AHEAD;
  let line = 1;
  let dialect: Dialect | undefined;
  const add = (cells: string[], at: number) => sink.add(cells, at);
  const mayBeTabs = () => (dialect?.delimiter ?? given ?? '\t') === '\t';

  const cut = (last: boolean) => {
    const end = last ? pending.length : pending.lastIndexOf('\n') + 1;
    let text = pending.slice(0, end);
    if (end > 0) {
      if (mayBeTabs() && dialect?.quoting !== false && hasLiteralQuotes(text, last)) {
        dialect = { delimiter: '\t', quoting: false };
      }
      // Excel names the delimiter on a first line of its own. That line is blanked, so that line numbers stay right.
      const declared = line === 1 ? /^"?sep=(.)"?(?=\n)/i.exec(text) : null;
      if (declared) text = text.slice(declared[0].length);
      dialect ??= dialectOf(given ?? declared?.[1] ?? detectDelimiter(text, last));
      const stop = cutRows(text, dialect, line, add);
      if (stop.quote === 'malformed' || (stop.quote && last)) throw new RowError(sink, stop.line, BAD_QUOTES);
      pending = stop.rest + pending.slice(end);
      line = stop.line;
    }
    if (pending.length > MAX_ROW_LENGTH) throw new RowError(sink, line, TOO_LONG);
    // An unfinished row is parsed again from its start, so waiting for it to double keeps the time linear.
    wanted = Math.min(2 * pending.length, MAX_ROW_LENGTH + 1);
  };

  return {
    push(text) {
      pending += text;
      if (!dialect && mayBeTabs() && text.includes('\t')) wanted = TAB_LOOK_AHEAD;
      if (pending.length >= wanted) cut(false);
    },
    end() {
      cut(true);
      return sink.finish();
    },
  };
}

/** The delimiter that splits the most of the first rows, and most evenly. Spaces are the last resort. */
function detectDelimiter(text: string, last: boolean): string {
  const end = text.indexOf('\n', LOOK_AHEAD) + 1 || text.length;
  let best = { delimiter: ' ', split: 0, even: 0 };
  for (const delimiter of DELIMITERS) {
    const widths: number[] = [];
    const count = (cells: string[]) => widths.push(cells.length) < SAMPLE_ROWS;
    const { quote } = cutRows(text.slice(0, end), dialectOf(delimiter), 1, count);
    const faults = quote === 'malformed' || (quote && last && end === text.length) ? 1 : 0;
    const splitWidths = widths.filter((width) => width > 1);
    if (2 * splitWidths.length < widths.length + faults) continue;
    const [split, even] = [splitWidths.length, mostFrequent(splitWidths).count];
    if (split + even > best.split + best.even) best = { delimiter, split, even };
  }
  return best.delimiter;
}

/**
 * Most tab-separated corpora have no quoting, so a sentence may open with a quotation mark that never closes, and a
 * CSV parser would swallow the rows after it. The sign of such a file is a badly quoted cell in a line that, like
 * its neighbours, is a whole row: a real quoted cell that spans lines leaves some of them short of tabs.
 * @param last Whether the text ends the file. If not, its final line has a neighbour that is still unknown.
 */
function hasLiteralQuotes(text: string, last: boolean): boolean {
  if (!text.includes('\t') || !text.includes('"')) return false;
  const lines = text.split('\n').filter((line) => line.trim() !== '');
  const widths = lines.map((line) => line.split('\t').length);
  const width = widths[widths.length >> 1];
  if (width < 2 || 2 * widths.filter((other) => other === width).length <= widths.length) return false;
  const whole = (i: number) => widths[i] === width || i < 0 || (last && i === widths.length);
  const isBadlyQuoted = (cell: string) => cell[0] === '"' && !/^[^"]*" *$/.test(cell.slice(1).replaceAll('""', ''));
  return lines.some((line, i) => whole(i - 1) && whole(i) && whole(i + 1) && line.split('\t').some(isBadlyQuoted));
}
