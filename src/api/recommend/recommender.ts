import { Hash } from '../../data/hash';
import { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { between, describe, flag, instance, integer, oneOf, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import { type Family, resolveConfig, type TransformerOptions } from '../../models/config';
import { SequentialRecommender } from '../../models/sequential-recommender';
import { type ItemLossName, itemLossNames } from '../../training/objectives/item-losses';
import { type NextItemSettings, nextItemLoss } from '../../training/objectives/next-item';
import type { FitOptions, FitReport } from '../../training/options';
import { rankingMetrics } from '../../training/ranking';
import { type Scorer, withColdStart } from '../../training/scorer';
import { Model, type Weights } from '../model';
import { growEmbeddings, joinCatalogues } from './growth';
import { byCosine, nextItemScores } from './network-scores';
import { historiesOf, splitFor } from './numbering';
import {
  chooseFor,
  chooser,
  countItems,
  type ItemId,
  isList,
  mixInRanker,
  type Ranker,
  type RecommendAllOptions,
  type Recommendation,
  type SimilarOptions,
  splitOption,
  userEntries,
} from './ranker';
import { readUsage, type Usage, withoutRetired } from './usage';
import { type IdVector, itemVectors, userVectors } from './vectors';

export interface RecommenderOptions extends TransformerOptions {
  /** The items to choose among: `data.items`, or their ids. */
  items: Catalogue | readonly string[];
}

export interface RecommenderFitOptions extends FitOptions {
  /** Default 'cross-entropy', over all items. */
  loss?: ItemLossName;
  /** For the sampled losses. Default 1024 for sampled-softmax, 256 for gbce and 1 for binary. */
  negatives?: number;
  /** gBCE's t, from 0 (plain binary loss) to 1 (fully calibrated). Default 0.75. */
  calibration?: number;
  /**
   * With a sampled loss, updates only the embeddings that a step reads, so that its cost does not depend on the size of
   * the catalogue. The other rows get no momentum or weight decay in that step. Default: from 50,000 items on.
   */
  sparseUpdates?: boolean;
  /** What is held out. Validation NDCG@10, by full ranking, drives early stopping. Default leave-one-out. */
  split?: SplitOptions;
  /** Which stretch of a history longer than `maxLength` an epoch trains on. Default 'latest'. */
  crop?: 'latest' | 'random';
  /**
   * Whether items of the history stay in the ranking, for data where users repeat items. The model remembers it as the
   * default of `recommend`, `evaluate` and the next `fit`. At first it is false.
   */
  includeSeen?: boolean;
}

/** From about here on, updating every embedding costs as much as the rest of a step. */
const manyItems = 50_000;
/** Histories of baskets are long and few, so in larger batches an epoch has too few steps. */
const basketBatch = 32;

const modelEntries = {
  items: instance<Catalogue | readonly string[]>(
    (value) => value instanceof Catalogue || Array.isArray(value),
    'data.items, or an array of ids',
  ),
};

export const recommenderFitEntries = {
  loss: v.optional(oneOf(itemLossNames), 'cross-entropy'),
  negatives: v.optional(integer()),
  calibration: v.optional(between(0, 1), 0.75),
  sparseUpdates: v.optional(flag()),
  split: v.optional(splitOption(), { type: 'leave-one-out' }),
  crop: v.optional(oneOf(['latest', 'random']), 'latest'),
  includeSeen: v.optional(flag(), false),
};
export const maskingEntries = {
  maskRate: v.optional(between(0, 1), 0.3),
  lastItemRate: v.optional(between(0, 1), 0.5),
};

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
  /** @internal */
  readonly scorer: Scorer;

  /** @internal */
  protected constructor(
    private readonly family: Omit<Family<typeof modelEntries>, 'entries'> & { fit: RecommenderFitOptions },
    options: RecommenderOptions,
    weights?: Weights,
  ) {
    const { config, own } = resolveConfig({ ...family, entries: modelEntries }, options);
    super(config, weights);
    this.items = own.items instanceof Catalogue ? own.items : new Catalogue(own.items);
    if (this.items.size < 2)
      throw new Error(`${family.name}: there must be at least two items to choose among, but got ${this.items.size}.`);
    this.network = this.build(
      (parameters) => new SequentialRecommender(parameters, config, this.items.size, family.causal),
    );
    const scorer: Scorer = { itemCount: this.items.size, open: (histories) => nextItemScores(this.network, histories) };
    this.scorer = withoutRetired(
      withColdStart(scorer, () => this.usage.counts),
      () => this.usage,
    );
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
   */
  withItems(items: Catalogue | readonly string[]): this {
    parseOptions('withItems', modelEntries, { items });
    const all = joinCatalogues(this.items, items instanceof Catalogue ? items : new Catalogue(items));
    const [lent, added] = [this.lendWeights(), all.size - this.items.size];
    const take: Weights['take'] = (name, shape) =>
      name === 'tokens' ? growEmbeddings(this.network.body.tokens, this.items.size, added) : lent.take(name, shape);
    const model = this.rebuilt({ items: all }, { take });
    model.usage = { ...this.usage, counts: this.usage.counts?.concat(new Array(added).fill(0)) };
    return model;
  }

  /** Trains on the training part of the split, and by default ends with the weights that validated best. */
  async fit(data: Interactions, options?: Options): Promise<FitReport> {
    const { causal } = this.family;
    const split = this.splitOf(data, options?.split ?? { type: 'leave-one-out' });
    const given = options?.split ? { ...options, split } : (options ?? {});
    const batch = split.ties === 'basket' && { batchSize: basketBatch };
    const fit = { ...this.family.fit, ...batch, includeSeen: this.includeSeen, split };
    // A default number of negatives goes with the default loss.
    const defaults = (options?.loss ?? fit.loss) === fit.loss ? fit : { ...fit, negatives: undefined };
    const entries = { ...recommenderFitEntries, ...(!causal && maskingEntries) } as typeof recommenderFitEntries;
    return this.runFit({ entries, defaults, nextToken: causal }, given, (settings) => {
      if (settings.loss === 'cross-entropy' && settings.negatives !== undefined) {
        throw new Error(
          `${this.kind}.fit: "negatives" has no meaning for cross-entropy, which uses all items. Choose a sampled loss.`,
        );
      }
      const sparse = this.updatesSparsely(settings);
      const split = splitFor(this.items, data, settings.split);
      const unknown = data.items.ids.find((id) => this.items.indexOf(id) < 0);
      if (unknown !== undefined)
        throw new Error(
          `${this.kind}.fit: the item ${describe(unknown)} is unknown to the model. Build the model with this data's items, or add them with model.withItems(data.items).`,
        );
      const baskets = settings.split.ties === 'basket';
      const timesOf = (user: number) => (data.times(user) ?? new Float64Array()).subarray(0, split.train[user].length);
      const learners = [...split.train.keys()].filter((user) =>
        baskets ? timesOf(user)[0] !== timesOf(user).at(-1) : split.train[user].length >= 2,
      );
      if (learners.length === 0) {
        const advice = baskets ? ` To predict the rest of a basket instead, set "ties" to shuffle.` : '';
        throw new Error(
          `${this.kind}.fit: no user in ${data.label} has two ${baskets ? 'baskets' : 'items'} left to train on. Leave-one-out holds out two, so it needs users with four.${advice}`,
        );
      }
      const validate = async () => {
        const metrics = await rankingMetrics(
          this.scorer,
          split.validation,
          { k: 10, includeSeen: settings.includeSeen, seed: 0 },
          split.name,
        );
        return { score: metrics['ndcg@10'], metrics };
      };
      return {
        size: learners.length,
        // The order of the model's items decides which embedding is whose.
        fingerprint: this.items.ids.reduce((hash, id) => hash.text(id), new Hash().text(data.fingerprint())).hex(),
        start: () => {
          const { split: chosen, includeSeen } = settings;
          const counts = [...countItems(this.items.size, split.train)];
          const learnedUntil = chosen.type === 'none' ? data.timeRange()?.[1] : this.usage.learnedUntil;
          this.usage = { ...this.usage, counts, split: chosen, includeSeen, learnedUntil };
        },
        loss: (users, random, read, share) =>
          nextItemLoss(
            this.network,
            Array.from(users, (user) => split.train[learners[user]]),
            settings satisfies NextItemSettings,
            random,
            sparse ? read : undefined,
            share,
            baskets ? Array.from(users, (user) => timesOf(learners[user])) : undefined,
          ),
        validate: split.validation.length > 0 ? validate : undefined,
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
    options: Pick<RecommendAllOptions, 'users' | 'signal'> = {},
  ): AsyncGenerator<IdVector> {
    const { users, signal } = parseOptions('userVectors', userEntries, options);
    return userVectors(this.network, historiesOf('userVectors', this.items, data, users), signal);
  }

  /** @internal */
  trainedSplit(): SplitOptions | undefined {
    const { split } = this.usage;
    return split?.type === 'none' ? { ...split, type: 'leave-one-out' } : split;
  }

  /** @internal */
  protected override rebuilt(changes: Partial<RecommenderOptions>, weights: Weights): this {
    const model = super.rebuilt(changes, weights);
    model.usage = this.usage;
    return model;
  }

  /** @internal The last step of loading. A model that fails it is disposed. */
  restoreUsage(json: unknown): this {
    const usage = readUsage(json, this.items.size);
    if (!usage) {
      this.dispose();
      throw new Error('The items.json of this checkpoint is damaged. Restore it from a copy.');
    }
    this.usage = usage;
    return this;
  }

  /** @internal */
  protected ownOptions() {
    return {};
  }

  /** @internal */
  protected attachments() {
    return { items: this.items };
  }

  /** @internal */
  protected files() {
    return { 'items.json': { ...this.items.toJSON(), ...this.usage } };
  }

  private updatesSparsely({ loss, sparseUpdates }: Pick<RecommenderFitOptions, 'loss' | 'sparseUpdates'>): boolean {
    const obstacle =
      (loss === 'cross-entropy' && "cross-entropy reads every item at every step. Choose loss: 'sampled-softmax'") ||
      (this.network.body.blocks[0].attention.tokenTable && 'this attention quantises every item at every step');
    if (sparseUpdates && obstacle) throw new Error(`${this.kind}.fit: "sparseUpdates" cannot work: ${obstacle}.`);
    return sparseUpdates ?? (!obstacle && this.items.size >= manyItems);
  }
}
mixInRanker(Recommender);
