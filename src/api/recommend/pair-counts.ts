import { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { flag, parseOptions } from '../../data/options';
import { atLocation, filesOf, type ModelLocation } from '../../data/storage/held';
import { decodeShapes } from '../../data/storage/safetensors';
import * as v from '../../data/valibot';
import { openCheckpoint, tablesFile, tablesIn, writeCheckpoint } from '../../training/checkpoint';
import { Counts } from '../../training/counts';
import { type CountSettings, countEntries } from '../../training/counts/evidence';
import { onFirstRank } from '../../training/ranks/world';
import { type Scorer, withColdStart } from '../../training/scorer';
import { catalogueOf, itemsOption } from './growth';
import type { ItemId } from './history';
import { requireKnown, splitFor } from './numbering';
import { Ranker, type Recommendation, type SimilarOptions, splitOption } from './ranker';
import { readUsage, type Usage } from './usage';

export interface PairCountsOptions {
  /** The items to choose among: `data.items`, or their ids. */
  items: Catalogue | readonly string[];
}

/** What is left out of the settings follows from the log's sizes, or is chosen on its validation part. */
export interface PairCountsFitOptions extends Partial<CountSettings> {
  /** Only its training part is counted. Default leave-one-out. */
  split?: SplitOptions;
  /** Whether items of the history stay in the ranking. Default false. */
  includeSeen?: boolean;
}

const fitEntries = {
  ...v.partial(v.object(countEntries)).entries,
  split: v.optional(splitOption()),
  includeSeen: v.optional(flag(), false),
};

/** PCTM, a recommender that only counts which items follow which. It takes seconds, and is hard to beat. */
export class PairCounts extends Ranker {
  readonly kind = 'PairCounts';
  readonly items: Catalogue;
  override includeSeen = false;
  private usage: Usage = {};
  private counts?: Counts;
  private scores?: Scorer;

  constructor(options: PairCountsOptions) {
    super();
    this.items = catalogueOf(parseOptions('PairCounts', { items: itemsOption() }, options).items);
  }

  /** Opens a folder that `save` wrote. */
  static load(location: ModelLocation): Promise<PairCounts> {
    return atLocation('PairCounts.load', location, PairCounts.open);
  }

  /** What `save` writes, as `File` objects to download or upload. Loading takes them as they are. */
  toFiles(): Promise<File[]> {
    return filesOf((folder) => this.save(folder));
  }

  private static async open(folder: string): Promise<PairCounts> {
    const { kind, options, files, readWeights } = await openCheckpoint(folder);
    if (kind !== 'PairCounts') throw new Error(`${folder} holds a ${kind}, not a PairCounts. Open it with loadModel.`);
    // It has no weights, but a folder that is not whole was not copied whole.
    await readWeights(decodeShapes);
    const model = new PairCounts({ items: Catalogue.fromJSON(files['items.json']) });
    const { size } = model.items;
    const [usage, counts] = [readUsage(files['items.json'], size), Counts.read(options, tablesIn(files), size)];
    if (!usage || counts?.totals.length !== size)
      throw new Error(`The counts in ${folder} are damaged. Restore them from a copy.`);
    model.keep(counts, usage);
    return model;
  }

  /** The settings of the last `fit`, chosen ones included. */
  get settings(): Readonly<CountSettings> {
    return this.fitted().settings;
  }

  /** @internal */
  get scorer(): Scorer {
    this.scores ??= withColdStart(this.fitted().scorer(), () => this.counts?.totals);
    return this.scores;
  }

  /** Counts anew, and resolves to the model. */
  async fit(data: Interactions, options: PairCountsFitOptions = {}): Promise<this> {
    const { split: asked, includeSeen, ...rest } = parseOptions('PairCounts.fit', fitEntries, options);
    const split = this.splitOf(data, asked ?? { type: 'leave-one-out' });
    const parts = splitFor(this.items, data, split);
    requireKnown('PairCounts.fit', this.items, data, "Build the model with this data's items.");
    const given = Object.fromEntries(Object.entries(rest).filter(([, value]) => value !== undefined));
    this.keep(await Counts.alone(this.items.size, parts, given, { includeSeen }), { split, includeSeen });
    return this;
  }

  /** The items that follow one item most. */
  similar(id: ItemId, options: SimilarOptions = {}): Promise<Recommendation[]> {
    return this.recommend([id], { ...options, includeSeen: false });
  }

  /** Writes a folder that `PairCounts.load` opens. */
  async save(folder: string): Promise<void> {
    const counts = this.fitted();
    const files = { 'items.json': { ...this.items.toJSON(), ...this.usage }, [tablesFile]: counts.tables() };
    const checkpoint = { kind: this.kind, options: counts.settings, metadata: {}, files, weights: new Map() };
    await onFirstRank('saving a model', () => writeCheckpoint(folder, checkpoint));
  }

  /** @internal */
  override trainedSplit() {
    const { split } = this.usage;
    return split?.type === 'none' ? ({ ...split, type: 'leave-one-out' } as const) : split;
  }

  /** @internal */
  override traits() {
    return { readsTimes: false, readsTypes: false, isCold: (item: number) => this.fitted().totals[item] === 0 };
  }

  private keep(counts: Counts, usage: Usage): void {
    [this.counts, this.usage, this.scores, this.includeSeen] = [counts, usage, undefined, usage.includeSeen ?? false];
  }

  private fitted(): Counts {
    if (!this.counts) throw new Error('This PairCounts has counted nothing yet. Call fit first.');
    return this.counts;
  }
}
