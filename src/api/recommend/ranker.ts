/** Recommending and evaluating in terms of the user's own ids, for any scorer. */

import type { Catalogue } from '../../data/interactions/catalogue';
import type { Details } from '../../data/interactions/details';
import { distortions, type Habits, habitsOfTargets } from '../../data/interactions/habits';
import type { Interactions } from '../../data/interactions/interactions';
import { type HeldOut, type SplitOptions, splitInteractions, withTies } from '../../data/interactions/split';
import { abortSignal, describe, flag, instance, integer, oneOf, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import { RunningTop, type Scored } from '../../data/top';
import * as v from '../../data/valibot';
import { pace } from '../../training/pace';
import { type RankingMetrics, rankingMetrics } from '../../training/ranking';
import {
  type BlockReader,
  blocking,
  type FusedRanker,
  inBatches,
  type Scorer,
  strike,
  sweep,
} from '../../training/scorer';
import { type History, type ItemId, isList, type Moment, millisecondsOf, momentOption, readHistory } from './history';
import { detailsFor, historiesOf, renumbered, requireInteractions } from './numbering';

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
  /** Stops the call, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

export interface RecommendOptions extends SimilarOptions {
  /** Whether items of the history may be returned. Default: as in training. */
  includeSeen?: boolean;
  /** What to do about an item of the history that the model has never seen. Default 'error'. */
  unknownItems?: 'error' | 'skip';
  /** The moment of the request, for a model that reads times. Default: unknown, which it is trained for too. */
  time?: Moment;
}

export interface RecommendAllOptions extends Omit<RecommendOptions, 'unknownItems'> {
  /** The ids of the users, in the order wanted. Default: all of the log's. */
  users?: Iterable<string | number>;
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
  /** Whether items of the history stay in the ranking. Default: as in training. */
  includeSeen?: boolean;
  /** Whether a model that reads times is told when the target was, as it is told when a request is. Default true. */
  targetTime?: boolean;
  /** 'cold' takes only the users whose target never occurred in training. Default 'all'. */
  targets?: 'all' | 'cold';
  /** False ranks by the network alone, where counts are blended in. */
  blend?: boolean;
  /** Fixes the sampled items. Default 0. */
  seed?: number;
  /** Stops the call, which then rejects with the signal's reason. */
  signal?: AbortSignal;
}

const idList = v.optional(instance<Iterable<ItemId>>(isList, 'an array of item ids'));
const signal = v.optional(abortSignal());
const filterEntries = { k: v.optional(integer(), 10), allow: idList, deny: idList, signal };
export const userEntries = {
  users: v.optional(instance<Iterable<ItemId>>(isList, 'an array of user ids')),
  time: momentOption(),
  signal,
};
export const unknownItemsOption = () => v.optional(oneOf(['error', 'skip']), 'error');
const recommendEntries = {
  ...filterEntries,
  includeSeen: v.optional(flag()),
  unknownItems: unknownItemsOption(),
  time: momentOption(),
};
export const splitOption = () => instance<SplitOptions>(isRecord, "an object such as { type: 'time' }");
const evaluateEntries = {
  split: v.optional(splitOption()),
  on: v.optional(oneOf(['test', 'validation']), 'test'),
  k: v.optional(integer(), 10),
  negatives: v.optional(integer()),
  includeSeen: v.optional(flag()),
  targetTime: v.optional(flag(), true),
  targets: v.optional(oneOf(['all', 'cold']), 'all'),
  blend: v.optional(flag(), true),
  seed: v.optional(integer(0), 0),
  signal,
};

export function countItems(size: number, sequences: readonly Int32Array[]): Float32Array {
  const counts = new Int32Array(size);
  for (const sequence of sequences) for (const item of sequence) counts[item]++;
  return Float32Array.from(counts);
}

/** Which items a call wants, and how it names them. */
interface Choice {
  k: number;
  signal?: AbortSignal;
  /** Takes out what the lists forbid, from the scores of the items from `start` on. */
  filter?(scores: Float32Array, start?: number): void;
  named(best: readonly Scored[]): Recommendation[];
}

export function chooser(items: Catalogue, where: string, options: SimilarOptions): Choice {
  const { k, allow, deny = [], signal } = parseOptions(where, filterEntries, options);
  signal?.throwIfAborted();
  const known = (ids: Iterable<ItemId>) =>
    Array.from(ids, (id) => items.indexOf(String(id))).filter((index) => index >= 0);
  const denied = known(deny);
  const allowed = allow && new Uint8Array(items.size);
  if (allowed) for (const index of known(allow)) allowed[index] = 1;
  const filter = (scores: Float32Array, start = 0) => {
    strike(scores, start, denied);
    if (allowed) for (let i = 0; i < scores.length; i++) if (!allowed[start + i]) scores[i] = -Infinity;
  };
  const named = (best: readonly Scored[]) =>
    best.map(({ index, score }) => {
      const title = items.titleOf(index);
      return { id: items.ids[index], score, ...(title !== undefined && { title }) };
    });
  return { k, signal, named, filter: allowed || denied.length > 0 ? filter : undefined };
}

/** The best items for each history, given in the model's own numbering. */
export async function chooseFor(
  scorer: Scorer,
  histories: readonly Int32Array[],
  includeSeen: boolean,
  { k, signal, filter, named }: Choice,
  detailsOf?: (history: number) => Details,
): Promise<Recommendation[][]> {
  const results: Recommendation[][] = [];
  const bySweep = async (read: BlockReader, count: number) => {
    const tops = Array.from({ length: count }, () => new RunningTop(k));
    const listeners = tops.map((top) => ({
      add(scores: Float32Array, start: number) {
        signal?.throwIfAborted();
        filter?.(scores, start);
        top.add(scores, start);
      },
    }));
    await sweep(read, scorer.itemCount, listeners);
    return tops.map((top) => ({ top: top.best() }));
  };
  const chooseBatch = async (read: BlockReader, _: number, count: number, fused: FusedRanker) => {
    for (const { top } of await (fused({ k, change: filter, signal }) ?? bySweep(read, count)))
      results.push(named(top));
  };
  await inBatches(scorer, histories, includeSeen, chooseBatch, detailsOf);
  return results;
}

export async function recommend(
  scorer: Scorer,
  items: Catalogue,
  histories: readonly History[],
  options: RecommendOptions,
  usuallySeen = false,
): Promise<Recommendation[][]> {
  const {
    includeSeen = usuallySeen,
    unknownItems,
    time,
    ...filters
  } = parseOptions('recommend', recommendEntries, options);
  const choose = chooser(items, 'recommend', filters);
  if (!Array.isArray(histories))
    throw new Error(`recommendBatch: expected an array of histories, but got ${describe(histories)}.`);
  const now = millisecondsOf('recommend', time);
  const read: ReturnType<typeof readHistory>[] = [];
  for (const history of histories)
    if (read.push(readHistory('recommend', items, history, unknownItems)) % blocking.histories === 0) await pace();
  const indices = read.map((one) => one.indices);
  return chooseFor(scorer, indices, includeSeen, choose, (i) => ({ ...read[i].details, now }));
}

export class NoColdTargets extends Error {}

/** What has been said of each log, so that a loop over models says it once. */
const warned = new WeakMap<Interactions, Set<string>>();

interface Traits {
  readsTimes: boolean;
  readsTypes: boolean;
  /** Its scores without the counts, if any are blended in. */
  unblended?: Scorer;
  isCold(item: number): boolean;
}

/** What every recommender offers, given its way of scoring. */
export abstract class Ranker {
  abstract readonly items: Catalogue;
  /** @internal */
  abstract readonly scorer: Scorer;
  /** Whether items of the history are recommended, unless a call says otherwise. */
  declare readonly includeSeen?: boolean;
  /** @internal The split that it was trained with. */
  trainedSplit?(): SplitOptions | undefined;
  /** @internal What sets a network apart. */
  traits?(): Traits;

  /** The best next items after `history`, oldest first. An empty history gets the most popular items. */
  async recommend(history: History, options: RecommendOptions = {}): Promise<Recommendation[]> {
    return (await this.recommendBatch([history], options))[0];
  }

  /** `recommend` for many users at once, which is much faster. */
  recommendBatch(histories: readonly History[], options: RecommendOptions = {}): Promise<Recommendation[][]> {
    return recommend(this.scorer, this.items, histories, options, this.includeSeen);
  }

  /** The best next items for the users of a log, in bounded memory. Items that the model does not know are skipped. */
  async *recommendAll(
    data: Interactions,
    options: RecommendAllOptions = {},
  ): AsyncGenerator<{ user: string; items: Recommendation[] }> {
    const entries = { ...filterEntries, ...userEntries, includeSeen: recommendEntries.includeSeen };
    const {
      users: wanted,
      time,
      includeSeen = this.includeSeen,
      ...filters
    } = parseOptions('recommendAll', entries, options);
    const choose = chooser(this.items, 'recommendAll', filters);
    const [now, traits] = [millisecondsOf('recommendAll', time), this.traits?.()];
    for (const { users, histories, detailsOf } of historiesOf('recommendAll', this.items, data, wanted, now)) {
      const details = traits?.readsTimes || traits?.readsTypes ? detailsOf : undefined;
      const lists = await chooseFor(this.scorer, histories, includeSeen ?? false, choose, details);
      for (const [i, user] of users.entries()) yield { user, items: lists[i] };
    }
  }

  /**
   * Ranks each user's held-out item or basket. A target that the model does not know counts as a miss. `ties` and
   * `repeats` are the shares of targets that have the time of the item before them, and that are in their history.
   * It warns if either distorts the figures.
   */
  async evaluate(data: Interactions, options: EvaluateOptions = {}): Promise<RankingMetrics & Habits> {
    const metrics = await this.measure(data, options);
    const protocol = {
      ties: this.splitOf(data, options.split).ties,
      includeSeen: options.includeSeen ?? this.includeSeen,
    };
    const remedies = { ties: "give the split ties: 'basket'", repeats: 'set includeSeen' };
    const said = warned.get(data) ?? new Set();
    warned.set(data, said);
    for (const warning of distortions(metrics, protocol, remedies)) {
      if (!said.has(warning)) console.warn(`longspan: in ${data.label}, ${warning}`);
      said.add(warning);
    }
    return metrics;
  }

  /** @internal The split that is `given`, or else the one of training, whose ties are the default of any other. */
  splitOf(data: Interactions, given?: SplitOptions): SplitOptions {
    const trained = this.trainedSplit?.();
    const usual = requireInteractions(data).hasTimes ? trained?.ties : undefined;
    return withTies(given ?? { type: 'leave-one-out', ...trained, ties: undefined }, usual);
  }

  /** @internal `evaluate` without its warnings. */
  async measure(data: Interactions, options: EvaluateOptions): Promise<RankingMetrics & Habits> {
    const {
      split: given,
      on,
      includeSeen,
      targetTime,
      targets,
      blend,
      ...rest
    } = parseOptions('evaluate', evaluateEntries, options);
    const chosen = this.splitOf(data, given);
    const own = splitInteractions(data, chosen);
    const split = renumbered(this.items, data, own);
    if (split[on].length === 0) {
      const need =
        'after' in chosen
          ? 'It tests only later events, and validates none'
          : `Leave-one-out needs users with three ${chosen.ties === 'basket' ? 'baskets' : 'items'} or more`;
      throw new Error(`evaluate: the split "${split.name}" of ${data.label} holds out no ${on} items. ${need}.`);
    }
    const traits = this.traits?.();
    const isCold = ({ target, basket }: HeldOut) =>
      (basket ?? [target]).some((item) => item < 0 || traits?.isCold(item));
    const cases = [...split[on].keys()].filter((i) => targets === 'all' || isCold(split[on][i]));
    if (cases.length === 0)
      throw new NoColdTargets(
        `evaluate: every ${on} target in ${data.label} occurred in training. Leave "targets" out.`,
      );

    const timed = traits?.readsTimes && data.hasTimes;
    const notes = [
      timed && (targetTime ? "target's time given" : "target's time withheld"),
      targets === 'cold' && 'cold targets',
      traits?.unblended && (blend ? 'counts blended in' : 'network alone'),
    ].flatMap((note) => note || []);
    const lengths = new Map(own[on].map(({ user, history }) => [user, history.length]));
    const details = (timed || traits?.readsTypes) && detailsFor(this.items, data, chosen.ties);
    const detailsOf = details
      ? (user: number) => ({ ...details(user, lengths.get(user)), ...(!targetTime && { now: undefined }) })
      : undefined;
    const protocol = { ...rest, includeSeen: includeSeen ?? this.includeSeen ?? false, detailsOf, notes };
    const scorer = (!blend && traits?.unblended) || this.scorer;
    const picked = (all: HeldOut[]) => cases.map((i) => all[i]);
    // The rest of a basket is no cold target.
    const coldPart = (one: HeldOut) => {
      const basket = one.basket?.filter((item) => item < 0 || traits?.isCold(item));
      return targets === 'cold' && basket ? { ...one, basket, target: basket[0] } : one;
    };
    return {
      ...(await rankingMetrics(scorer, picked(split[on]).map(coldPart), protocol, split.name)),
      ...habitsOfTargets(data, picked(own[on])),
    };
  }
}

/** Gives Ranker's methods to a class that extends another. That class declares an interface of its name to match. */
export function mixInRanker({ prototype }: { prototype: Ranker }): void {
  const { constructor: _, ...methods } = Object.getOwnPropertyDescriptors(Ranker.prototype);
  Object.defineProperties(prototype, methods);
}
