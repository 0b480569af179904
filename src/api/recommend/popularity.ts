import type { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import { byCounts, type Scorer } from '../../training/scorer';
import { countItems, Ranker, splitFor, splitOption } from './ranker';

/** The baseline that any recommender must beat: it scores an item by how often it occurs in training. */
export class Popularity extends Ranker {
  readonly items: Catalogue;
  private readonly split?: SplitOptions;
  /** @internal */
  readonly scorer: Scorer;

  /** Only the training part of the split is counted. The default is leave-one-out. */
  constructor(data: Interactions, options: { split?: SplitOptions } = {}) {
    super();
    this.split = parseOptions('Popularity', { split: v.optional(splitOption()) }, options).split;
    const { train } = splitFor(data?.items, data, this.split);
    this.items = data.items;
    this.scorer = byCounts(this.items.size, countItems(this.items.size, train));
  }

  /** @internal */
  override trainedSplit() {
    return this.split;
  }
}
