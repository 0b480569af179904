import { forEachRow } from './rows';

/** In order of preference: the later ones are the more likely to occur inside a value. */
const DELIMITERS = ['::', '\t', ';', '|', ','];
const SAMPLE_ROWS = 100;

/** The most frequent of some numbers, the largest if several tie, and how often it occurs. */
export function mostFrequent(values: number[]): { value: number; count: number } {
  const counts = new Map<number, number>();
  for (const value of values) counts.set(value, (counts.get(value) ?? 0) + 1);
  const [value, count] = [...counts].sort((a, b) => b[1] - a[1] || b[0] - a[0])[0] ?? [0, 0];
  return { value, count };
}

/** The delimiter that splits the most of the first rows, and most evenly. Spaces are the last resort. */
export function detectDelimiter(text: string): string {
  let best = { delimiter: ' ', split: 0, even: 0 };
  for (const delimiter of DELIMITERS) {
    const widths: number[] = [];
    const fault = forEachRow(text, delimiter, (cells) => widths.push(cells.length) < SAMPLE_ROWS);
    const splitWidths = widths.filter((width) => width > 1);
    if (2 * splitWidths.length < widths.length + (fault ? 1 : 0)) continue;
    const [split, even] = [splitWidths.length, mostFrequent(splitWidths).count];
    if (split + even > best.split + best.even) best = { delimiter, split, even };
  }
  return best.delimiter;
}
