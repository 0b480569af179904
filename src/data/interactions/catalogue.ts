import { describe } from '../options';
import * as v from '../valibot';

/** A catalogue as it is saved. An item without a title has `null`. */
export interface CatalogueJSON {
  ids: string[];
  titles?: (string | null)[];
}

const savedCatalogue = v.object({ ids: v.array(v.string()), titles: v.optional(v.array(v.nullable(v.string()))) });

/** Maps the ids of users or items, which are text, to the dense indices 0 … size − 1 that models work with. */
export class Catalogue {
  /** The id at each index. */
  readonly ids: readonly string[];
  private readonly titles: readonly (string | undefined)[] | undefined;
  private readonly indices = new Map<string, number>();

  /** @throws If an id is repeated or is not a string, or if `titles` has another length than `ids`. */
  constructor(ids: readonly string[], titles?: readonly (string | undefined)[]) {
    if (!Array.isArray(ids)) throw new Error(`Catalogue: ids must be an array of strings, but got ${describe(ids)}.`);
    if (titles !== undefined && titles.length !== ids.length) {
      throw new Error(
        `Catalogue: got ${ids.length} ids and ${titles.length} titles. Give one title, or undefined, for each id.`,
      );
    }
    for (const id of ids) {
      if (typeof id !== 'string') {
        throw new Error(`Catalogue: ids must be strings, but got ${describe(id)}. Convert them with String().`);
      }
      if (this.indices.has(id)) throw new Error(`Catalogue: the id ${describe(id)} is repeated. List each id once.`);
      this.indices.set(id, this.indices.size);
    }
    this.ids = [...ids];
    this.titles = titles?.some((title) => title !== undefined) ? [...titles] : undefined;
  }

  get size(): number {
    return this.ids.length;
  }

  /** The index of an id, or −1 if it is unknown. */
  indexOf(id: string): number {
    return this.indices.get(id) ?? -1;
  }

  /** The title at an index, if it has one. */
  titleOf(index: number): string | undefined {
    return this.titles?.[index];
  }

  toJSON(): CatalogueJSON {
    const ids = [...this.ids];
    return this.titles ? { ids, titles: this.titles.map((title) => title ?? null) } : { ids };
  }

  /** Restores what `toJSON` returned. */
  static fromJSON(json: unknown): Catalogue {
    const result = v.safeParse(savedCatalogue, json, { abortEarly: true });
    if (!result.success) {
      const [issue] = result.issues;
      throw new Error(
        `Catalogue: the saved form must be { ids: string[], titles?: (string | null)[] }, but ` +
          `${v.getDotPath(issue) ?? 'it'} is ${describe(issue.input)}.`,
      );
    }
    const titles = result.output.titles?.map((title) => title ?? undefined);
    return new Catalogue(result.output.ids, titles);
  }
}
