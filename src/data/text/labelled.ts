/** Reads texts with one label each, for classification. */
import * as v from 'valibot';
import { describe, flag, instance, integer, parseOptions } from '../options';
import { type LayoutOptions, readDelimitedExamples } from './delimited';
import { looksLikeJson, readJsonExamples } from './json';
import { checkedLabels } from './labels';
import { plainText } from './plain';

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

const column = v.optional(v.union([v.string(), integer(0)], 'a column name, or a position from 0'));
const isDelimiter = (value: unknown) => typeof value === 'string' && /^[^"\r\n]+$/.test(value);
const entries = {
  columns: v.optional(v.strictObject({ text: column, label: column })),
  delimiter: v.optional(instance<string>(isDelimiter, 'text without quotes or line ends, such as ";"')),
  header: v.optional(flag()),
  encoding: v.optional(v.string('the name of an encoding')),
};

/** The work of `parseLabelledText`, with the names of the caller and of the input for messages. */
export function readLabelledText(
  where: string,
  source: string,
  input: string | Uint8Array,
  given: LabelledTextOptions,
): LabelledText[] {
  const { encoding, ...layout } = parseOptions(where, entries, given);
  if (typeof input !== 'string' && !ArrayBuffer.isView(input)) {
    throw new Error(`${where}: the input must be a string or a Uint8Array, but got ${describe(input)}.`);
  }
  const content = plainText(input, { source, encoding });
  const examples =
    layout.delimiter === undefined && looksLikeJson(content)
      ? readJsonExamples(content, source, layout.columns ?? {})
      : readDelimitedExamples(content, source, layout);
  if (examples.length === 0) throw new Error(`${source}: found no examples below the header.`);
  if (examples.every(({ text }) => text === ''))
    throw new Error(`${source}: every text is empty. Check "columns.text".`);
  const labels = checkedLabels(source, examples);
  return examples.map(({ text }, i) => ({ text, label: labels[i] }));
}

/**
 * Reads the contents of a CSV, TSV or JSON Lines file of texts and labels. See docs/tokenizers.md for what is detected.
 * @throws If the input is malformed or ambiguous. The message names the line, or the option that settles it.
 */
export function parseLabelledText(input: string | Uint8Array, options: LabelledTextOptions = {}): LabelledText[] {
  return readLabelledText('parseLabelledText', 'The input', input, options);
}
