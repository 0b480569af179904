import { EncodedFeatures } from '../../data/features/encoded';
import { ItemFeatures } from '../../data/features/item-features';
import { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { describe, flag, instance, parseOptions } from '../../data/options';
import type { HostTensors } from '../../data/storage/safetensors';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import { type Family, resolveConfig, type TransformerOptions } from '../../models/config';
import type { SignalOptions } from '../../models/event-signals';
import { SequentialRecommender } from '../../models/sequential-recommender';
import { tablesFile } from '../../training/checkpoint';
import { Counts } from '../../training/counts';
import type { CountSettings } from '../../training/counts/evidence';
import type { FitReport } from '../../training/options';
import { type Scorer, withColdStart } from '../../training/scorer';
import { Model, type Weights } from '../model';
import { maskingEntries, type RecommenderFitOptions, recommenderFitEntries } from './fit-options';
import { catalogueOf, growEmbeddings, growTable, itemsOption, joinCatalogues } from './growth';
import { type ItemId, isList, millisecondsOf } from './history';
import { byCosine, nextItemScores } from './network-scores';
import { historiesOf, requireKnown, splitFor } from './numbering';
import { checkSettings, nextItemObjective, validationProtocol } from './objective';
import {
  chooseFor,
  chooser,
  countItems,
  mixInRanker,
  type Ranker,
  type RecommendAllOptions,
  type Recommendation,
  type SimilarOptions,
  userEntries,
} from './ranker';
import { readUsage, type Usage, withoutRetired } from './usage';
import { type IdVector, itemVectors, userVectors } from './vectors';

export interface RecommenderOptions extends TransformerOptions, SignalOptions {
  /** The items to choose among: `data.items`, or their ids. */
  items: Catalogue | readonly string[];
  /** What is known of the items. Those that only this table has join the catalogue. */
  features?: ItemFeatures;
}

/** Histories of baskets are long and few, so in larger batches an epoch has too few steps. */
const basketBatch = 32;

const featuresOption = () =>
  v.optional(
    instance<ItemFeatures | EncodedFeatures>(
      (value) => value instanceof ItemFeatures || value instanceof EncodedFeatures,
      'what loadItemFeatures or ItemFeatures.fromRows gives',
    ),
  );

export const signalEntries = {
  time: v.optional(v.union([flag(), v.literal('attention')], "true, false or 'attention'")),
  eventTypes: v.optional(
    v.pipe(v.array(v.string('a string'), 'an array of strings'), v.maxLength(256, 'at most 256 types')),
  ),
};
const modelEntries = { items: itemsOption(), features: featuresOption(), ...signalEntries };

/** What makes one kind of recommender. */
export interface RecommenderFamily extends Omit<Family<typeof modelEntries>, 'entries' | 'defaults'> {
  defaults: TransformerOptions & SignalOptions;
  feedForward?: boolean;
  /** The defaults of `fit`, which may depend on the log and on the model. */
  fit: RecommenderFitOptions | ((data: Interactions, model: Recommender) => RecommenderFitOptions);
}

const withIdsOf = (items: Catalogue, features?: ItemFeatures | EncodedFeatures) =>
  features instanceof ItemFeatures ? joinCatalogues(items, new Catalogue(features.ids)) : items;

// biome-ignore lint/correctness/noUnusedVariables: it merges with the class, whose type parameter it must repeat.
export interface Recommender<Options extends RecommenderFitOptions = RecommenderFitOptions> extends Ranker {}

/** A model that recommends the next item from a user's history. It knows no users, so it serves new ones as well. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: mixInRanker supplies the methods.
export abstract class Recommender<Options extends RecommenderFitOptions = RecommenderFitOptions> extends Model {
  readonly items: Catalogue;
  /** @internal */
  readonly network: SequentialRecommender;
  /** @internal */
  usage: Usage = {};
  /** @internal The counts that are blended in. */
  counting?: Counts;
  private readonly signals: SignalOptions;
  /** The network's own scores, of histories that are not empty. */
  private readonly raw: Scorer;
  private blended?: { counting: Counts; scorer: Scorer };

  /** @internal */
  protected constructor(
    private readonly family: RecommenderFamily,
    options: RecommenderOptions,
    weights?: Weights,
  ) {
    const { config, own } = resolveConfig({ ...family, entries: modelEntries }, options);
    super(config, weights);
    const listed = catalogueOf(own.items);
    if (
      own.features instanceof ItemFeatures &&
      listed.size > 0 &&
      own.features.ids.every((id) => listed.indexOf(id) < 0)
    )
      throw new Error(
        `${family.name}: none of the items has a row in "features", whose ids look like ${describe(own.features.ids[0])} and not like ${describe(listed.ids[0])}. Spell them alike, or choose another column of ids.`,
      );
    this.items = withIdsOf(listed, own.features);
    if (this.items.size < 2)
      throw new Error(`${family.name}: there must be at least two items to choose among, but got ${this.items.size}.`);
    const { time, eventTypes } = own;
    if (family.feedForward === false && config.reversible)
      throw new Error(`${family.name}: "reversible" needs a feed-forward network in each block. Leave it out.`);
    if (time === 'attention' && !config.attention.some(({ type }) => type === 'hstu'))
      throw new Error(`${family.name}: time: 'attention' needs hstu attention. With any other, give time: true.`);
    this.signals = { ...(time !== undefined && { time }), ...(eventTypes && { eventTypes }) };
    const features = own.features instanceof ItemFeatures ? EncodedFeatures.of(this.items, own.features) : own.features;
    const extras = { ...this.signals, features, feedForward: family.feedForward };
    this.network = this.build(
      (parameters) => new SequentialRecommender(parameters, config, this.items.size, family.causal, extras),
    );
    this.raw = {
      itemCount: this.items.size,
      open: (histories, details) =>
        nextItemScores(this.network, { histories, details, baskets: this.predictsBaskets() }),
    };
  }

  /** The settings of the counts that are added to the network's scores, if `fit` blended any in. */
  get blend(): Readonly<CountSettings> | undefined {
    return this.counting?.settings;
  }

  /** @internal */
  get scorer(): Scorer {
    const { counting } = this;
    if (!counting) return this.served(this.raw);
    if (this.blended?.counting !== counting)
      this.blended = { counting, scorer: this.served(counting.scorer(this.raw)) };
    return this.blended.scorer;
  }

  /** Whether items of the history are recommended, unless a call says otherwise. `fit` sets it. */
  get includeSeen(): boolean {
    return this.usage.includeSeen ?? false;
  }

  /** The ids of the items that are never recommended. */
  get retired(): string[] {
    return (this.usage.retired ?? []).map((item) => this.items.ids[item]);
  }

  /**
   * Replaces the list, which is saved with the model. Retired items keep their embeddings, so histories that hold them
   * still read as before. Unknown ids are ignored.
   */
  set retired(ids: Iterable<ItemId>) {
    if (!isList(ids)) throw new Error(`retired must be an array of item ids, but got ${describe(ids)}.`);
    const known = Array.from(ids, (id) => this.items.indexOf(String(id))).filter((item) => item >= 0);
    this.usage = { ...this.usage, retired: known.length > 0 ? [...new Set(known)] : undefined };
  }

  /**
   * A new model that knows these items as well as this one's. It has this one's weights, so that `fit` on a newer log
   * goes on from them. The two models train independently, and each must be disposed.
   * @param options.features For a model with features: rows that are new, or that replace those it has.
   */
  withItems(items: Catalogue | readonly string[], options: { features?: ItemFeatures } = {}): this {
    parseOptions('withItems', { items: itemsOption() }, { items });
    parseOptions('withItems', { features: featuresOption() }, options);
    const earlier = this.network.features?.features;
    if (options.features && !earlier)
      throw new Error('withItems: this model was built without "features". Build a new one with them.');
    const all = withIdsOf(joinCatalogues(this.items, catalogueOf(items)), options.features);
    const features = earlier && EncodedFeatures.of(all, options.features, earlier);
    const [lent, added] = [this.lendWeights(), all.size - this.items.size];
    const take: Weights['take'] = (name, shape) => {
      const tags = name === 'features.tags' && this.weights.get(name);
      if (tags) return growTable(tags, shape);
      return name === 'tokens'
        ? growEmbeddings(this.network.body.tokens, this.items.size, added)
        : lent.take(name, shape);
    };
    const model = this.rebuilt({ items: all, features }, { take });
    const { counts, cold } = this.usage;
    const newItems = Array.from({ length: added }, (_, i) => this.items.size + i);
    model.use({ ...this.usage, counts: counts?.concat(new Array(added).fill(0)), cold: cold?.concat(newItems) });
    return model;
  }

  /** Trains on the training part of the split, and by default ends with the weights that validated best. */
  async fit(data: Interactions, options?: Options): Promise<FitReport> {
    const { causal, fit: recipe } = this.family;
    const split = this.splitOf(data, options?.split ?? { type: 'leave-one-out' });
    const given = options?.split ? { ...options, split } : (options ?? {});
    const usual =
      typeof recipe === 'function'
        ? recipe(data, this)
        : { ...recipe, ...(split.ties === 'basket' && { batchSize: basketBatch }) };
    const fit = { ...usual, ...(this.counting && { blend: true }), includeSeen: this.includeSeen, split };
    // A default number of negatives, and their source, go with the default loss.
    const defaults =
      (options?.loss ?? fit.loss) === fit.loss ? fit : { ...fit, negatives: undefined, sampling: undefined };
    const entries = { ...recommenderFitEntries, ...(!causal && maskingEntries) } as typeof recommenderFitEntries;
    return this.runFit({ entries, defaults, nextToken: causal }, given, (settings) => {
      checkSettings(this, settings);
      const parts = splitFor(this.items, data, settings.split);
      const advice = "Build the model with this data's items, or add them with model.withItems(data.items).";
      requireKnown(`${this.kind}.fit`, this.items, data, advice);
      const start = () => {
        const { split: chosen, includeSeen } = settings;
        const counts = [...countItems(this.items.size, parts.train)];
        const learnedUntil = chosen.type === 'none' ? data.timeRange()?.[1] : this.usage.learnedUntil;
        const cold =
          this.network.features && (this.usage.cold ?? [...counts.keys()]).filter((item) => counts[item] === 0);
        this.use({ ...this.usage, counts, split: chosen, includeSeen, learnedUntil, cold });
        if (!settings.blend) this.counting = undefined;
      };
      const finish = async () => {
        const protocol = validationProtocol(this.network, data, parts, settings);
        this.counting = await Counts.beside(this.served(this.raw), parts, protocol, this.blend);
        if (!this.counting)
          console.warn(
            'longspan: no counts are blended in, since their weights are chosen on validation and this split has none. Train with validation first, and then refit.',
          );
      };
      return {
        ...nextItemObjective(this, this.served(this.raw), data, parts, settings),
        start,
        ...(settings.blend && { finish }),
      };
    });
  }

  /** The items nearest to one item, by the cosine of their embeddings. */
  async similar(id: ItemId, options: SimilarOptions = {}): Promise<Recommendation[]> {
    const choose = chooser(this.items, 'similar', options);
    const index = this.items.indexOf(String(id));
    if (index < 0)
      throw new Error(
        `similar: the item ${describe(id)} is unknown to the model, whose ids look like ${describe(this.items.ids[0])}.`,
      );
    const scorer = withoutRetired(byCosine(this.network, index), () => this.usage);
    return (await chooseFor(scorer, [Int32Array.of(index)], false, choose))[0];
  }

  /** The vector of each item that is not retired, for a vector database. */
  itemVectors(): AsyncGenerator<IdVector> {
    return itemVectors(this.network, this.items, new Set(this.usage.retired));
  }

  /** The vector of each user of a log, after their latest event. A user with no item that the model knows has none. */
  userVectors(
    data: Interactions,
    options: Pick<RecommendAllOptions, 'users' | 'time' | 'signal'> = {},
  ): AsyncGenerator<IdVector> {
    const { users, time, signal } = parseOptions('userVectors', userEntries, options);
    const batches = historiesOf('userVectors', this.items, data, users, millisecondsOf('userVectors', time));
    return userVectors(this.network, batches, this.predictsBaskets(), signal);
  }

  /** @internal */
  trainedSplit(): SplitOptions | undefined {
    const { split } = this.usage;
    return split?.type === 'none' ? { ...split, type: 'leave-one-out' } : split;
  }

  /** @internal */
  traits() {
    const { counts, cold } = this.usage;
    const untrained = cold && new Set(cold);
    return {
      readsTimes: this.network.signals?.readsTimes ?? false,
      readsTypes: this.network.signals?.readsTypes ?? false,
      unblended: this.counting && this.served(this.raw),
      isCold: (item: number) => untrained?.has(item) ?? !counts?.[item],
    };
  }

  /** @internal */
  protected override rebuilt(
    changes: TransformerOptions & { items?: Catalogue; features?: EncodedFeatures },
    weights: Weights,
  ): this {
    const model = super.rebuilt(changes, weights);
    model.use(this.usage);
    model.counting = this.counting;
    return model;
  }

  /** @internal The last step of loading. A model that fails it is disposed. */
  restoreUsage(json: unknown, tables?: HostTensors): this {
    const usage = readUsage(json, this.items.size);
    const blend = isRecord(json) ? json.blend : undefined;
    this.counting = blend === undefined ? undefined : Counts.read(blend, tables, this.items.size);
    if (!usage || (blend !== undefined && !this.counting)) {
      this.dispose();
      throw new Error(
        `The ${usage ? tablesFile : 'items.json'} of this checkpoint is damaged. Restore it from a copy.`,
      );
    }
    this.use(usage);
    return this;
  }

  /** @internal */
  protected ownOptions(): Record<string, unknown> {
    return { ...this.signals };
  }

  /** @internal */
  protected attachments() {
    return { items: this.items, features: this.network.features?.features };
  }

  /** @internal */
  protected files() {
    const features = this.network.features?.features;
    const json = { ...this.items.toJSON(), ...this.usage, blend: this.blend, features: features?.schema };
    const tables = new Map([...(this.counting?.tables() ?? []), ...(features?.tables() ?? [])]);
    return { 'items.json': json, ...(tables.size > 0 && { [tablesFile]: tables }) };
  }

  private use(usage: Usage): void {
    this.usage = usage;
    this.network.features?.setCold(usage.cold ?? []);
  }

  private predictsBaskets(): boolean {
    return this.usage.split?.ties === 'basket';
  }

  private served(scorer: Scorer): Scorer {
    return withoutRetired(
      withColdStart(scorer, () => this.usage.counts),
      () => this.usage,
    );
  }
}
mixInRanker(Recommender);
