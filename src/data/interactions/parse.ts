/** Reads interactions from text or bytes. It touches no files, so it runs in a browser. */

import { COLUMN, columnOption, isColumn, tableOptions } from '../input/options';
import { parseTable } from '../input/parse';
import type { TableOptions } from '../input/table';
import { instance, oneOf, parseOptions } from '../options';
import { DATE_ORDERS } from '../table/time';
import * as v from '../valibot';
import { Interactions } from './interactions';
import { LogReader } from './reader';
import { DETECTIONS, FORMATS, type LayoutOptions } from './roles';
import { type Titles, titlesOption, withTitles } from './titles';

/** What `parseInteractions` and `loadInteractions` share. */
export interface ReadOptions extends LayoutOptions, Pick<TableOptions, 'delimiter' | 'encoding'> {}

export interface ParseInteractionsOptions extends ReadOptions {
  /** Titles by item id. */
  titles?: Titles | false;
  /** Names the data in reports and errors. Default: 'input'. */
  label?: string;
}

const columnOrNone = v.optional(
  instance<string | number | false>((value) => value === false || isColumn(value), `false, ${COLUMN}`),
);

const isText = (value: unknown) => typeof value === 'string' && value !== '';
const isEvents = (value: unknown) =>
  value === 'all' || (Array.isArray(value) && value.length > 0 && value.every(isText));

/** The checks for `ReadOptions`. */
export const readOptions = {
  columns: v.optional(
    v.strictObject({
      user: columnOption,
      item: columnOption,
      time: columnOrNone,
      clock: columnOrNone,
      order: columnOrNone,
      event: columnOrNone,
      rating: columnOption,
    }),
  ),
  format: v.optional(oneOf(FORMATS)),
  ...tableOptions,
  minRating: v.optional(instance<number>(Number.isFinite, 'a number')),
  dateOrder: v.optional(oneOf(DATE_ORDERS)),
  events: v.optional(instance<readonly string[] | 'all'>(isEvents, "a list of types, or 'all'")),
  itemSeparator: v.optional(instance<string | false>((value) => value === false || isText(value), 'text, or false')),
  detect: v.optional(oneOf(DETECTIONS)),
};

/**
 * Reads the contents of an interaction file. The encoding, delimiter, header and columns are detected; see docs/data.md.
 * @throws If the input is malformed or ambiguous. The message names the line, or the option that settles it.
 */
export function parseInteractions(input: string | Uint8Array, options: ParseInteractionsOptions = {}): Interactions {
  const entries = {
    ...readOptions,
    titles: v.optional(v.union([v.literal(false), titlesOption()], 'false, or a Map or object from item id to title')),
    label: v.optional(v.string('a string'), 'input'),
  };
  const { titles, label, ...rest } = parseOptions('parseInteractions', entries, options);
  const reader = new LogReader(rest);
  parseTable('parseInteractions', input, { ...rest, source: label, nested: reader.nested }, reader.part);
  const { log, warnings, reading } = reader.finish(label);
  return new Interactions(withTitles(log, titles || undefined), label, warnings, reading);
}
