/** The options of a recommender's `fit`. */
import type { SplitOptions } from '../../data/interactions/split';
import { between, flag, integer, oneOf, rate } from '../../data/options';
import * as v from '../../data/valibot';
import { type ItemLossName, itemLossNames } from '../../training/objectives/item-losses';
import type { FitOptions } from '../../training/options';
import { splitOption } from './ranker';

export interface RecommenderFitOptions extends FitOptions {
  /** Default 'cross-entropy', over all items. */
  loss?: ItemLossName;
  /** For the sampled losses. Default 1024 for sampled-softmax, 256 for gbce and 1 for binary. */
  negatives?: number;
  /** For the sampled losses: where negatives come from. Default 'uniform'. */
  sampling?: 'uniform' | 'popularity';
  /** Whether scores are corrected for sampling by popularity. Default true. */
  logQ?: boolean;
  /** gBCE's t, from 0 (plain binary loss) to 1 (fully calibrated). Default 0.75. */
  calibration?: number;
  /**
   * With a sampled loss, updates only the embeddings that a step reads, so that its cost does not depend on the size of
   * the catalogue. The other rows get no momentum or weight decay in that step. Default: from 50,000 items on.
   */
  sparseUpdates?: boolean;
  /** What is held out. Validation NDCG@10, by full ranking, drives early stopping. Default leave-one-out. */
  split?: SplitOptions;
  /** Which stretch of a history longer than `maxLength` an epoch trains on, or 'all' of them. Default 'latest'. */
  crop?: 'latest' | 'random' | 'all';
  /** With `features`: the share of items that a step reads by their features alone. Default 0.2. */
  idDropout?: number;
  /**
   * Adds counts of item pairs to the network's scores after training, with weights that are chosen on validation. A split
   * without validation keeps the model's earlier weights, if it has any. Default: as the model was last trained.
   */
  blend?: boolean;
  /** Validates each epoch on at most this many users, always the same ones. Default: all. */
  validationUsers?: number;
  /**
   * Whether items of the history stay in the ranking, for data where users repeat items. The model remembers it as the
   * default of `recommend`, `evaluate` and the next `fit`. At first it is false.
   */
  includeSeen?: boolean;
}

export const recommenderFitEntries = {
  loss: v.optional(oneOf(itemLossNames), 'cross-entropy'),
  negatives: v.optional(integer()),
  sampling: v.optional(oneOf(['uniform', 'popularity'])),
  logQ: v.optional(flag()),
  calibration: v.optional(between(0, 1), 0.75),
  sparseUpdates: v.optional(flag()),
  split: v.optional(splitOption(), { type: 'leave-one-out' }),
  crop: v.optional(oneOf(['latest', 'random', 'all']), 'latest'),
  idDropout: v.optional(rate()),
  blend: v.optional(flag()),
  validationUsers: v.optional(integer()),
  includeSeen: v.optional(flag(), false),
};
export const maskingEntries = {
  maskRate: v.optional(between(0, 1), 0.3),
  lastItemRate: v.optional(between(0, 1), 0.5),
};
