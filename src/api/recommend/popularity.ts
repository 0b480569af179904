import type { Catalogue } from '../../data/interactions/catalogue';
import type { Interactions } from '../../data/interactions/interactions';
import type { SplitOptions } from '../../data/interactions/split';
import { flag, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import { byCounts, byOwnCounts, type Scorer } from '../../training/scorer';
import { splitFor } from './numbering';
import { countItems, Ranker, splitOption } from './ranker';

/** The baseline that any recommender must beat: it scores an item by how often it occurs in training. */
export class Popularity extends Ranker {
  readonly items: Catalogue;
  private readonly split?: SplitOptions;
  private readonly counts: Float32Array;
  /** @internal */
  readonly scorer: Scorer;
  override readonly includeSeen: boolean;

  /**
   * Only the training part of the split is counted. The default is leave-one-out.
   * With `personal`, each user's own items come first, by how often they had them: the rival where users repeat items.
   */
  constructor(data: Interactions, options?: { split?: SplitOptions; personal?: boolean });
  /** @internal With the items of a model, so that both are ranked among the same samples. */
  constructor(data: Interactions, options: { split?: SplitOptions; personal?: boolean }, items: Catalogue);
  constructor(data: Interactions, options: { split?: SplitOptions; personal?: boolean } = {}, items = data?.items) {
    super();
    const entries = { split: v.optional(splitOption()), personal: v.optional(flag(), false) };
    const { split, personal } = parseOptions('Popularity', entries, options);
    this.split = split;
    this.includeSeen = personal;
    const { train } = splitFor(items, data, this.split);
    this.items = items;
    this.counts = countItems(this.items.size, train);
    this.scorer = (personal ? byOwnCounts : byCounts)(this.items.size, this.counts);
  }

  /** @internal */
  override trainedSplit() {
    return this.split;
  }

  /** @internal */
  override traits() {
    return { readsTimes: false, readsTypes: false, isCold: (item: number) => this.counts[item] === 0 };
  }
}
