/** What is known of items besides who chose them. */
import { type Id, toId } from '../interactions/memory';
import { describe, instance, messageOf, oneOf, parseOptions } from '../options';
import { isRecord } from '../storage/storage';
import * as v from '../valibot';

export const FEATURE_KINDS = ['category', 'tags', 'number', 'vector'] as const;
export type FeatureKind = (typeof FEATURE_KINDS)[number];

type FeatureValue = string | number | boolean | ArrayLike<number> | readonly string[] | null | undefined;
/** An item's id, and its value in each column. */
export type FeatureRow = { item: Id } & Record<string, FeatureValue>;

export interface FeatureOptions {
  /** The columns to use, and what each holds. Default: all, each as its values suggest. */
  columns?: Readonly<Record<string, FeatureKind>>;
  /** Names the table in reports. */
  label?: string;
}

/** Values are by row, and undefined where an item has none. A category is a list of one tag. */
export type FeatureColumn =
  | { kind: 'category' | 'tags'; values: (readonly string[] | undefined)[] }
  | { kind: 'number'; values: (number | undefined)[] }
  | { kind: 'vector'; values: (Float32Array | undefined)[] };

export const kindsOption = () =>
  v.optional(
    v.pipe(instance<object>(isRecord, 'an object from column to kind'), v.record(v.string(), oneOf(FEATURE_KINDS))),
  );

const isList = (value: unknown): value is ArrayLike<unknown> => Array.isArray(value) || ArrayBuffer.isView(value);
const isAbsent = (value: unknown) => value == null || value === '' || Number.isNaN(value);

/** A column whose name says that its numbers are codes. */
const namesCodes = (name: string) => /(?:^|[^a-z])(?:id|code|zip)s?$/i.test(name.replace(/([a-z])([A-Z])/g, '$1 $2'));

/** Whether so many of a column's values are numbers that the rest are strays, such as "on request" among prices. */
export const isMostlyNumbers = (name: string, numbers: number, all: number) =>
  numbers === all || (numbers >= 0.95 * all && !namesCodes(name));

const isNumber = (value: unknown) => typeof value === 'number';

function kindOf(name: string, values: readonly unknown[]): FeatureKind {
  const lists = values.filter(isList).filter(({ length }) => length > 0);
  if (lists.length === 0)
    return isMostlyNumbers(name, values.filter(isNumber).length, values.length) && !namesCodes(name)
      ? 'number'
      : 'category';
  const holdsFractions = (list: ArrayLike<unknown>) =>
    list instanceof Float32Array ||
    Array.from(list).some((value) => typeof value === 'number' && !Number.isInteger(value));
  return lists.some(holdsFractions) ? 'vector' : 'tags';
}

/** The values of a column that was taken for numbers, with its stray texts as missing. */
function withoutStrays(where: string, name: string, values: readonly unknown[], ids: readonly string[]): unknown[] {
  const isStray = (value: unknown) => typeof value === 'string' && !isAbsent(value);
  const [row, count] = [values.findIndex(isStray), values.filter(isStray).length];
  if (count > 0)
    console.warn(
      `longspan: in ${where}, ${describe(name)} is read as numbers, so its text counts as missing: ${describe(values[row])} of the item ${describe(ids[row])}${count > 1 ? `, and ${count - 1} more` : ''}. If it is a category, set "columns".`,
    );
  return values.map((value) => (isStray(value) ? undefined : value));
}

function columnOf(name: string, kind: FeatureKind, given: readonly unknown[], ids: readonly string[]): FeatureColumn {
  const each = <T>(wanted: string, read: (value: unknown) => T | undefined) =>
    given.map((value, row) => {
      if (isAbsent(value) || (isList(value) && value.length === 0)) return undefined;
      const result = read(value);
      if (result !== undefined) return result;
      throw new Error(
        `the item ${describe(ids[row])} has ${describe(value)} as its ${describe(name)}, which must be ${wanted}. Correct it, or set "columns".`,
      );
    });
  if (kind === 'number')
    return { kind, values: each('a number', (value) => (Number.isFinite(value) ? Number(value) : undefined)) };
  if (kind === 'vector') {
    const size = given.filter(isList).find(({ length }) => length > 0)?.length;
    const read = (value: unknown) => {
      const fits = isList(value) && value.length === size && Array.from(value).every((one) => typeof one === 'number');
      const vector = fits ? Float32Array.from(value as ArrayLike<number>) : undefined;
      return vector?.every(Number.isFinite) ? vector : undefined;
    };
    return { kind, values: each(`a list of ${size ?? 'finite'} numbers`, read) };
  }
  const read = (value: unknown) => {
    const tags = (isList(value) ? Array.from(value).flat(4) : [value]).filter((tag) => !isAbsent(tag));
    return tags.some((tag) => typeof tag === 'object') ? undefined : [...new Set(tags.map(String))];
  };
  return { kind, values: each('text, or a list of it', read) };
}

/** A table of items' categories, tags, numbers and vectors. Give it to a recommender as `features`. */
export class ItemFeatures {
  private constructor(
    /** The item of each row. */
    readonly ids: readonly string[],
    /** @internal */
    readonly table: ReadonlyMap<string, FeatureColumn>,
    readonly label: string,
  ) {}

  /** Text is a category, a list of texts or whole numbers is tags, and any other list of numbers is a vector. */
  static fromRows(rows: Iterable<FeatureRow>, options: FeatureOptions = {}): ItemFeatures {
    const where = 'ItemFeatures.fromRows';
    const entries = { columns: kindsOption(), label: v.optional(v.string('a string')) };
    const { columns, label } = parseOptions(where, entries, options);
    try {
      const all = typeof rows === 'object' && rows !== null && Symbol.iterator in rows ? [...rows] : undefined;
      if (!all?.every(isRecord)) throw new Error(`expected an array of { item, … }, but got ${describe(rows)}.`);
      const ids = all.map(({ item }) => toId(item, 'item'));
      const [seen, names] = [new Set<string>(), new Set(all.flatMap(Object.keys))];
      const repeated = ids.find((id) => seen.size === seen.add(id).size);
      if (repeated !== undefined) throw new Error(`the item ${describe(repeated)} has two rows. List it once.`);
      names.delete('item');
      const table = new Map<string, FeatureColumn>();
      for (const name of columns ? Object.keys(columns) : names) {
        if (!names.has(name))
          throw new Error(`there is no column ${describe(name)}. Choose among ${[...names].join(', ')}.`);
        const values = all.map((row) => (Object.hasOwn(row, name) ? row[name] : undefined));
        const present = values.filter((value) => !isAbsent(value));
        if (present.length === 0) continue;
        const kind = columns?.[name] ?? kindOf(name, present);
        const kept = kind === 'number' && !columns ? withoutStrays(label ?? where, name, values, ids) : values;
        table.set(name, columnOf(name, kind, kept, ids));
      }
      if (table.size === 0) throw new Error('no item has a feature. Give a column beside the id.');
      return new ItemFeatures(ids, table, label ?? 'memory');
    } catch (cause) {
      throw new Error(`${label ?? where}: ${messageOf(cause)}`, { cause });
    }
  }

  /** What each column was taken for. */
  get columns(): Record<string, FeatureKind> {
    return Object.fromEntries([...this.table].map(([name, { kind }]) => [name, kind]));
  }
}
