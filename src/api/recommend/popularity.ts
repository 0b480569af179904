import type { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import type { RankingMetrics } from '../../training/ranking';
import { byCounts, type Scorer } from '../../training/scorer';
import {
  countItems,
  type EvaluateOptions,
  evaluate,
  type ItemId,
  type Recommendation,
  type RecommendOptions,
  recommend,
  splitFor,
  splitOption,
} from './ranker';

/** The baseline that any recommender must beat: it scores an item by how often it occurs in training. */
export class Popularity {
  readonly items: Catalogue;
  private readonly split?: SplitOptions;
  private readonly scorer: Scorer;

  /** Only the training part of the split is counted. The default is leave-one-out. */
  constructor(data: Interactions, options: { split?: SplitOptions } = {}) {
    this.split = parseOptions('Popularity', { split: v.optional(splitOption()) }, options).split;
    const { train } = splitFor(data?.items, data, this.split);
    this.items = data.items;
    this.scorer = byCounts(this.items.size, countItems(this.items.size, train));
  }

  async recommend(history: readonly ItemId[], options: RecommendOptions = {}): Promise<Recommendation[]> {
    return (await this.recommendBatch([history], options))[0];
  }

  recommendBatch(
    histories: readonly (readonly ItemId[])[],
    options: RecommendOptions = {},
  ): Promise<Recommendation[][]> {
    return recommend(this.scorer, this.items, histories, options);
  }

  evaluate(data: Interactions, options: EvaluateOptions = {}): Promise<RankingMetrics> {
    return evaluate(this.scorer, this.items, data, options, this.split);
  }
}
