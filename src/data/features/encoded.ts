/** Features as a model reads them: for each item of its catalogue, some tags and one row of numbers. */
import type { Catalogue } from '../interactions/catalogue';
import { describe } from '../options';
import type { HostTensors } from '../storage/safetensors';
import * as v from '../valibot';
import type { ItemFeatures } from './item-features';

/** A number becomes the tag of its quantile, which suits prices and years alike. */
const quantiles = 16;

const finite = v.pipe(v.number(), v.finite());
const schemaOfSchema = v.object({
  /** Each is a column and its value. */
  tags: v.array(v.tuple([v.string(), v.string()])),
  numbers: v.array(v.object({ name: v.string(), edges: v.array(finite) })),
  /** Less the mean and times the scale, a vector's length is about 1. */
  vectors: v.array(v.object({ name: v.string(), mean: v.array(finite), scale: finite })),
});
type Schema = v.InferOutput<typeof schemaOfSchema>;

const present = <T>(values: readonly (T | undefined)[]) => values.filter((value) => value !== undefined);
const widthOf = ({ vectors }: Schema) => vectors.reduce((sum, { mean }) => sum + mean.length, 0);
const keyOf = (tag: readonly string[]) => JSON.stringify(tag);

function scalesOf({ table }: ItemFeatures): Schema {
  const schema: Schema = { tags: [], numbers: [], vectors: [] };
  for (const [name, column] of table) {
    if (column.kind === 'number') {
      const sorted = Float64Array.from(present(column.values)).sort();
      const cuts = Array.from({ length: quantiles }, (_, i) => sorted[Math.floor((i * sorted.length) / quantiles)]);
      schema.numbers.push({ name, edges: [...new Set(cuts)] });
    } else if (column.kind === 'vector') {
      const all = present(column.values);
      const mean = Array.from(all[0] ?? [], (_, i) => all.reduce((sum, vector) => sum + vector[i], 0) / all.length);
      const spread = all.reduce((sum, vector) => vector.reduce((own, x, i) => own + (x - mean[i]) ** 2, sum), 0);
      schema.vectors.push({ name, mean, scale: spread > 0 ? Math.sqrt(all.length / spread) : 0 });
    }
  }
  return schema;
}

function tagsOf({ table }: ItemFeatures, { numbers }: Schema, row: number): [string, string][] {
  return [...table].flatMap(([name, column]): [string, string][] => {
    if (column.kind === 'vector') return [];
    if (column.kind !== 'number') return (column.values[row] ?? []).map((tag) => [name, tag]);
    const [value, edges] = [column.values[row], numbers.find((one) => one.name === name)?.edges];
    return value === undefined || !edges ? [] : [[name, `#${edges.filter((edge) => edge < value).length}`]];
  });
}

function writeVectors({ table, label }: ItemFeatures, { vectors }: Schema, row: number, out: Float32Array): void {
  let at = 0;
  for (const { name, mean, scale } of vectors) {
    const column = table.get(name);
    const vector = column?.kind === 'vector' ? column.values[row] : undefined;
    if (vector && vector.length !== mean.length)
      throw new Error(
        `In ${label}, ${describe(name)} has ${vector.length} numbers, but the model's has ${mean.length}.`,
      );
    for (let i = 0; i < mean.length; i++) out[at++] = vector ? (vector[i] - mean[i]) * scale : 0;
  }
}

/** Kinds are detected in each table anew, and a column of another kind would be lost on the model. */
function requireSameKinds({ table, label }: ItemFeatures, { tags, numbers, vectors }: Schema): void {
  const kinds = new Map<string, string>([
    ...tags.map(([name]) => [name, 'tags'] as const),
    ...numbers.map(({ name }) => [name, 'number'] as const),
    ...vectors.map(({ name }) => [name, 'vector'] as const),
  ]);
  for (const [name, { kind }] of table) {
    const [known, read] = [kinds.get(name), kind === 'category' ? 'tags' : kind];
    if (known && known !== read)
      throw new Error(
        `In ${label}, ${describe(name)} is of the kind ${kind}, but the model's is ${known === 'tags' ? 'category or tags' : known}. Correct its values, or set "columns".`,
      );
    if (!known && read !== 'tags')
      console.warn(`longspan: in ${label}, the ${kind} ${describe(name)} is left out. Only a new model can take it.`);
  }
}

export class EncodedFeatures {
  readonly width: number;

  private constructor(
    readonly schema: Schema,
    /** For each item, indices into `schema.tags`. */
    readonly tags: readonly Int32Array[],
    /** [items · width] */
    readonly numbers: Float32Array,
  ) {
    this.width = widthOf(schema);
  }

  /**
   * A tag that only one item has says nothing of others, and is left out, as titles are.
   * @param earlier Of the first items of the catalogue. Its scales and tags stay, and so do the rows that are not given.
   */
  static of(items: Catalogue, given?: ItemFeatures, earlier?: EncodedFeatures): EncodedFeatures {
    const scales = earlier?.schema ?? (given ? scalesOf(given) : { tags: [], numbers: [], vectors: [] });
    const schema = { ...scales, tags: [...scales.tags] };
    const [width, none] = [widthOf(schema), new Int32Array()];
    const [tags, numbers] = [
      items.ids.map((_, item) => earlier?.tags[item] ?? none),
      new Float32Array(items.size * width),
    ];
    numbers.set(earlier?.numbers ?? []);
    if (!given) return new EncodedFeatures(schema, tags, numbers);
    if (earlier) requireSameKinds(given, earlier.schema);

    const [index, once] = [new Map(schema.tags.map((tag, i) => [keyOf(tag), i])), new Set<string>()];
    for (const row of given.ids.keys()) {
      for (const tag of tagsOf(given, schema, row)) {
        const key = keyOf(tag);
        if (!index.has(key) && once.size === once.add(key).size) index.set(key, schema.tags.push(tag) - 1);
      }
    }
    if (schema.tags.length + width === 0)
      throw new Error(`No two items in ${given.label} share a feature. Give categories, tags, numbers or vectors.`);
    for (const [row, id] of given.ids.entries()) {
      const item = items.indexOf(id);
      tags[item] = Int32Array.from(tagsOf(given, schema, row).flatMap((tag) => index.get(keyOf(tag)) ?? []));
      writeVectors(given, schema, row, numbers.subarray(item * width));
    }
    return new EncodedFeatures(schema, tags, numbers);
  }

  /** Undefined if they are damaged. */
  static read(json: unknown, tables: HostTensors | undefined, itemCount: number): EncodedFeatures | undefined {
    const { success, output: schema } = v.safeParse(schemaOfSchema, json);
    const [lengths, ids, numbers] = ['lengths', 'tags', 'numbers'].map(
      (name) => tables?.get(`features.${name}`)?.values,
    );
    if (!success || lengths?.length !== itemCount || !ids || numbers?.length !== itemCount * widthOf(schema))
      return undefined;
    const isIndex = (bound: number) => (value: number) => Number.isInteger(value) && value >= 0 && value < bound;
    const isSound =
      lengths.every(isIndex(ids.length + 1)) &&
      ids.every(isIndex(schema.tags.length)) &&
      numbers.every(Number.isFinite);
    if (!isSound || lengths.reduce((a, b) => a + b, 0) !== ids.length) return undefined;
    const all = Int32Array.from(ids);
    let end = 0;
    const tags = Array.from(lengths, (length) => {
      end += length;
      return all.subarray(end - length, end);
    });
    return new EncodedFeatures(schema, tags, numbers);
  }

  tables(): HostTensors {
    const lengths = Float32Array.from(this.tags, ({ length }) => length);
    const tags = Float32Array.from(this.tags.flatMap((own) => [...own]));
    const tables = Object.entries({ lengths, tags, numbers: this.numbers });
    return new Map(tables.map(([name, values]) => [`features.${name}`, { shape: [values.length], values }]));
  }
}
