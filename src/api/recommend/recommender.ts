import { Hash } from '../../data/hash';
import { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { between, describe, flag, instance, integer, oneOf } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { type Family, resolveConfig, type TransformerOptions } from '../../models/config';
import { SequentialRecommender, scoreBlock } from '../../models/sequential-recommender';
import { linear } from '../../ops/feed-forward';
import { readAndDispose } from '../../ops/read';
import { type ItemLossName, itemLossNames } from '../../training/objectives/item-losses';
import { type NextItemSettings, nextItemLoss } from '../../training/objectives/next-item';
import type { FitOptions, FitReport } from '../../training/options';
import { rankingMetrics } from '../../training/ranking';
import { type Scorer, type Scores, withColdStart } from '../../training/scorer';
import { Model, type Weights } from '../model';
import {
  chooser,
  countItems,
  type ItemId,
  mixInRanker,
  type Ranker,
  type Recommendation,
  type SimilarOptions,
  splitFor,
  splitOption,
} from './ranker';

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
  /** Whether validation keeps items of the history in the ranking, for data where users repeat items. Default false. */
  includeSeen?: boolean;
}

/** From about here on, updating every embedding costs as much as the rest of a step. */
const manyItems = 50_000;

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

/** What training learns of the data besides weights. It is saved in items.json. */
const usageSchema = v.object({ counts: v.optional(v.array(v.number())), split: v.optional(splitOption()) });

// biome-ignore lint/correctness/noUnusedVariables: it merges with the class, whose type parameter it must repeat.
export interface Recommender<Options extends RecommenderFitOptions = RecommenderFitOptions> extends Ranker {}

/** A model that recommends the next item from a user's history. It knows no users, so it serves new ones as well. */
// biome-ignore lint/suspicious/noUnsafeDeclarationMerging: mixInRanker supplies the methods.
export abstract class Recommender<Options extends RecommenderFitOptions = RecommenderFitOptions> extends Model {
  readonly items: Catalogue;
  /** @internal */
  readonly network: SequentialRecommender;
  private usage: v.InferOutput<typeof usageSchema> = {};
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
    this.scorer = withColdStart(
      { itemCount: this.items.size, open: (histories) => this.scores(histories) },
      () => this.usage.counts,
    );
  }

  /** Trains on the training part of the split, and by default ends with the weights that validated best. */
  fit(data: Interactions, options?: Options): Promise<FitReport> {
    const { causal, fit } = this.family;
    // A default number of negatives goes with the default loss.
    const defaults = (options?.loss ?? fit.loss) === fit.loss ? fit : { ...fit, negatives: undefined };
    const entries = { ...recommenderFitEntries, ...(!causal && maskingEntries) } as typeof recommenderFitEntries;
    return this.runFit({ entries, defaults, nextToken: causal }, options ?? {}, (settings) => {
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
          `${this.kind}.fit: the item ${describe(unknown)} is unknown to the model. Build the model with this data's items.`,
        );
      const sequences = split.train.filter((sequence) => sequence.length >= 2);
      if (sequences.length === 0)
        throw new Error(
          `${this.kind}.fit: no user in ${data.label} has two items left to train on. Leave-one-out holds out two, so it needs users with four.`,
        );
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
        size: sequences.length,
        // The order of the model's items decides which embedding is whose.
        fingerprint: this.items.ids.reduce((hash, id) => hash.text(id), new Hash().text(data.fingerprint())).hex(),
        start: () => {
          this.usage = { counts: [...countItems(this.items.size, split.train)], split: settings.split };
        },
        loss: (users, random, read, share) =>
          nextItemLoss(
            this.network,
            Array.from(users, (user) => sequences[user]),
            settings satisfies NextItemSettings,
            random,
            sparse ? read : undefined,
            share,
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
    const cosines = await readAndDispose(
      tf.tidy(() => {
        const vectors = this.network.itemVectors();
        const units = tf.mul(vectors, tf.rsqrt(tf.add(tf.sum(tf.square(vectors), 1, true), 1e-20)));
        return linear(tf.slice(units, index, 1), units);
      }),
    );
    cosines[index] = -Infinity;
    const choice = choose();
    choice.add(cosines, 0);
    return choice.best();
  }

  /** @internal */
  trainedSplit() {
    return this.usage.split?.type === 'none' ? undefined : this.usage.split;
  }

  /** @internal */
  protected override rebuilt(changes: TransformerOptions, weights: Weights): this {
    const model = super.rebuilt(changes, weights);
    model.usage = this.usage;
    return model;
  }

  /** @internal How often each item occurred in training. */
  get trainingCounts(): number[] | undefined {
    return this.usage.counts;
  }

  /** @internal The last step of loading. A model that fails it is disposed. */
  restoreUsage(json: unknown): this {
    if (!v.is(usageSchema, json) || (json.counts && json.counts.length !== this.items.size)) {
      this.dispose();
      throw new Error('The items.json of this checkpoint is damaged. Restore it from a copy.');
    }
    this.usage = { counts: json.counts, split: json.split };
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

  private scores(histories: readonly Int32Array[]): Scores {
    const factors = this.network.factors(histories);
    return {
      block: (start, count) => scoreBlock(factors.states, factors.vectors, start, count),
      dispose: () => tf.dispose(factors),
    };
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
