/** Recommending and evaluating in terms of the user's own ids, for any scorer. */

import type { Catalogue } from '../../data/interactions/catalogue';
import { Interactions } from '../../data/interactions/interactions';
import { type HeldOut, type Split, type SplitOptions, splitInteractions } from '../../data/interactions/split';
import { describe, flag, instance, integer, oneOf, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import { RunningTop } from '../../data/top';
import * as v from '../../data/valibot';
import { type RankingMetrics, rankingMetrics } from '../../training/ranking';
import { inBatches, type Scorer, strike, sweep } from '../../training/scorer';

/** Ids are text. A number stands for its decimal form. */
export type ItemId = string | number;

export interface Recommendation {
  id: string;
  score: number;
  title?: string;
}

export interface SimilarOptions {
  /** How many items to return at most. Default 10. */
  k?: number;
  /** Only these items may be returned. */
  allow?: Iterable<ItemId>;
  /** These items are never returned. */
  deny?: Iterable<ItemId>;
}

export interface RecommendOptions extends SimilarOptions {
  /** Whether items of the history may be returned. Default false. */
  includeSeen?: boolean;
  /** What to do about an item of the history that the model has never seen. Default 'error'. */
  unknownItems?: 'error' | 'skip';
}

export interface EvaluateOptions {
  /** Default: the split that the model was trained with, or else leave-one-out. */
  split?: SplitOptions;
  /** Default 'test'. */
  on?: 'test' | 'validation';
  /** The cut-off. Default 10. */
  k?: number;
  /** Ranks the target among this many uniformly sampled items. Default: among all items. */
  negatives?: number;
  /** Whether items of the history stay in the ranking. Default false. */
  includeSeen?: boolean;
  /** Fixes the sampled items. Default 0. */
  seed?: number;
}

const isList = (value: unknown): value is Iterable<ItemId> =>
  typeof value === 'object' && value !== null && Symbol.iterator in value;
const idList = v.optional(instance<Iterable<ItemId>>(isList, 'an array of item ids'));
const filterEntries = { k: v.optional(integer(), 10), allow: idList, deny: idList };
export const unknownItemsOption = () => v.optional(oneOf(['error', 'skip']), 'error');
const recommendEntries = {
  ...filterEntries,
  includeSeen: v.optional(flag(), false),
  unknownItems: unknownItemsOption(),
};
export const splitOption = () => instance<SplitOptions>(isRecord, "an object such as { type: 'time' }");
const evaluateEntries = {
  split: v.optional(splitOption()),
  on: v.optional(oneOf(['test', 'validation']), 'test'),
  k: v.optional(integer(), 10),
  negatives: v.optional(integer()),
  includeSeen: v.optional(flag(), false),
  seed: v.optional(integer(0), 0),
};

/** Splits `data` and renumbers it for `items`. Unknown items leave the sequences, and an unknown target becomes -1. */
export function splitFor(items: Catalogue, data: Interactions, options?: SplitOptions): Split {
  if (!(data instanceof Interactions)) {
    throw new Error(
      `Expected Interactions, but got ${describe(data)}. Make them with loadInteractions or Interactions.fromRows.`,
    );
  }
  const split = splitInteractions(data, options);
  const indices = Int32Array.from(data.items.ids, (id) => items.indexOf(id));
  if (indices.every((index, i) => index === i)) return split;
  if (indices.every((index) => index < 0))
    throw new Error(`None of the items in ${data.label} is known to the model. Check the item column.`);
  const renumber = (sequence: Int32Array) => sequence.map((item) => indices[item]).filter((item) => item >= 0);
  const renumberCase = ({ user, history, target }: HeldOut) => ({
    user,
    history: renumber(history),
    target: indices[target],
  });
  return {
    name: split.name,
    train: split.train.map(renumber),
    validation: split.validation.map(renumberCase),
    test: split.test.map(renumberCase),
  };
}

export function countItems(size: number, sequences: readonly Int32Array[]): Float32Array {
  const counts = new Int32Array(size);
  for (const sequence of sequences) for (const item of sequence) counts[item]++;
  return Float32Array.from(counts);
}

/** Takes one history's scores, which it may change, block by block in order. */
interface Choice {
  add(scores: Float32Array, start: number): void;
  best(): Recommendation[];
}

/** Returns a function that starts a choice of the best items that the lists permit. */
export function chooser(items: Catalogue, where: string, options: SimilarOptions): () => Choice {
  const { k, allow, deny = [] } = parseOptions(where, filterEntries, options);
  const known = (ids: Iterable<ItemId>) =>
    Array.from(ids, (id) => items.indexOf(String(id))).filter((index) => index >= 0);
  const denied = known(deny);
  const allowed = allow && new Uint8Array(items.size);
  if (allowed) for (const index of known(allow)) allowed[index] = 1;
  return () => {
    const top = new RunningTop(k);
    return {
      add(scores, start) {
        strike(scores, start, denied);
        if (allowed) for (let i = 0; i < scores.length; i++) if (!allowed[start + i]) scores[i] = -Infinity;
        top.add(scores, start);
      },
      best: () =>
        top.best().map(({ index, score }) => {
          const title = items.titleOf(index);
          return { id: items.ids[index], score, ...(title !== undefined && { title }) };
        }),
    };
  };
}

/** The best items for each history, given in the model's own numbering. */
export async function chooseFor(
  scorer: Scorer,
  histories: readonly Int32Array[],
  includeSeen: boolean,
  choose: () => Choice,
): Promise<Recommendation[][]> {
  const results: Recommendation[][] = [];
  await inBatches(scorer, histories, includeSeen, async (read, _, count) => {
    const choices = Array.from({ length: count }, choose);
    await sweep(read, scorer.itemCount, choices);
    results.push(...choices.map((choice) => choice.best()));
  });
  return results;
}

/** A history in the model's own numbering. */
export function historyIndices(
  where: string,
  items: Catalogue,
  history: readonly ItemId[],
  unknownItems: 'error' | 'skip',
): Int32Array {
  if (!isList(history))
    throw new Error(`${where}: a history must be an array of item ids, but got ${describe(history)}.`);
  const indexOf = (id: ItemId) => {
    const index = items.indexOf(String(id));
    if (index < 0 && unknownItems === 'error') {
      throw new Error(
        `${where}: the item ${describe(id)} is unknown to the model, whose ids look like ${describe(items.ids[0])}. Pass unknownItems: 'skip' to leave such items out.`,
      );
    }
    return index;
  };
  return Int32Array.from(history, indexOf).filter((index) => index >= 0);
}

export async function recommend(
  scorer: Scorer,
  items: Catalogue,
  histories: readonly (readonly ItemId[])[],
  options: RecommendOptions,
): Promise<Recommendation[][]> {
  const { includeSeen, unknownItems, ...filters } = parseOptions('recommend', recommendEntries, options);
  const choose = chooser(items, 'recommend', filters);
  if (!Array.isArray(histories))
    throw new Error(`recommendBatch: expected an array of histories, but got ${describe(histories)}.`);
  const indices = histories.map((history) => historyIndices('recommend', items, history, unknownItems));
  return chooseFor(scorer, indices, includeSeen, choose);
}

/** What every recommender offers, given its way of scoring. */
export abstract class Ranker {
  abstract readonly items: Catalogue;
  /** @internal */
  abstract readonly scorer: Scorer;
  /** @internal The split that it was trained with. */
  trainedSplit?(): SplitOptions | undefined;

  /** The best next items after `history`, oldest first. An empty history gets the most popular items. */
  async recommend(history: readonly ItemId[], options: RecommendOptions = {}): Promise<Recommendation[]> {
    return (await this.recommendBatch([history], options))[0];
  }

  /** `recommend` for many users at once, which is much faster. */
  recommendBatch(
    histories: readonly (readonly ItemId[])[],
    options: RecommendOptions = {},
  ): Promise<Recommendation[][]> {
    return recommend(this.scorer, this.items, histories, options);
  }

  /** Ranks each user's held-out item. A target that the model does not know counts as a miss. */
  async evaluate(data: Interactions, options: EvaluateOptions = {}): Promise<RankingMetrics> {
    const { split: given, on, ...protocol } = parseOptions('evaluate', evaluateEntries, options);
    const split = splitFor(this.items, data, given ?? this.trainedSplit?.());
    if (split[on].length === 0) {
      throw new Error(
        `evaluate: the split "${split.name}" of ${data.label} holds out no ${on} items. Leave-one-out needs users with three items or more.`,
      );
    }
    return rankingMetrics(this.scorer, split[on], protocol, split.name);
  }
}

/** Gives Ranker's methods to a class that extends another. That class declares an interface of its name to match. */
export function mixInRanker({ prototype }: { prototype: Ranker }): void {
  const { constructor: _, ...methods } = Object.getOwnPropertyDescriptors(Ranker.prototype);
  Object.defineProperties(prototype, methods);
}
