/** Reads texts with one label each, for classification. */

import { columnOption, tableOptions } from '../input/options';
import { parseTable } from '../input/parse';
import type { TableReader } from '../input/table';
import { parseOptions } from '../options';
import * as v from '../valibot';
import type { RawExample } from './columns';
import { checkedLabels } from './labels';
import { detectLayout, isRemark, type LayoutOptions } from './layout';

/** A text and its class. */
export interface LabelledText {
  text: string;
  label: string;
}

/** How to read labelled text. Whatever is left out is detected. */
export interface LabelledTextOptions extends LayoutOptions {
  /** A label that `TextDecoder` knows, such as `shift_jis`. */
  encoding?: string;
}

/** The checks for `LabelledTextOptions`. */
export const labelledOptions = {
  columns: v.optional(v.strictObject({ text: columnOption, label: columnOption })),
  ...tableOptions,
};

/** Reads the examples of a table. The options must have been checked. */
export const labelledReader =
  (options: LayoutOptions): TableReader<LabelledText[]> =>
  (table) => {
    const { header, text, label } = detectLayout(table, options);
    const width = header?.cells.length ?? table.width;
    const examples: RawExample[] = [];
    const visit = (cells: string[], line: number) => {
      if (table.names) {
        if (cells[text] === undefined) throw new Error(`"${table.names[text]}" is missing. Add it, or remove the row.`);
      } else if (isRemark(cells) || (header && line <= header.line)) return;
      // Files joined end to end repeat their header.
      if (header?.cells.every((name, position) => name === cells[position])) return;
      if (cells.length > width) {
        throw new Error(
          `found ${cells.length} cells instead of ${width}. Put quotes around text that holds the delimiter.`,
        );
      }
      examples.push({ text: cells[text] ?? '', label: cells[label] ?? '', place: table.place(line) });
    };
    return { used: [text, label], visit, finish: () => checkedExamples(table.source, examples) };
  };

function checkedExamples(source: string, examples: RawExample[]): LabelledText[] {
  if (examples.length === 0) throw new Error(`${source}: found no examples below the header.`);
  if (examples.every(({ text }) => text === ''))
    throw new Error(`${source}: every text is empty. Check "columns.text".`);
  const labels = checkedLabels(source, examples);
  return examples.map(({ text }, i) => ({ text, label: labels[i] }));
}

/**
 * Reads the contents of a CSV, TSV or JSON Lines file of texts and labels. See docs/data.md for what is detected.
 * @throws If the input is malformed or ambiguous. The message names the line, or the option that settles it.
 */
export function parseLabelledText(input: string | Uint8Array, options: LabelledTextOptions = {}): LabelledText[] {
  const checked = parseOptions('parseLabelledText', labelledOptions, options);
  return parseTable('parseLabelledText', input, { ...checked, source: 'The input' }, labelledReader(checked));
}
