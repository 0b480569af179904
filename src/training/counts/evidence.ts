/**
 * PCTM (Petrov et al., "Do Sequential Recommendation Benchmarks Really Require Higher-Order Sequence Modelling?", 2026).
 *
 * With C[b, a] the times that a followed b, weighted by gap, and N items, an item b of the history gives a the evidence
 * log(1 + C[b, a] · N / smoothing). An item's score is a weighted mean of that over the history, plus a multiple of the
 * log of its popularity. The terms for a user's own items and for trends are ours.
 */
import { between, integer, type Parsed, positive } from '../../data/options';
import * as v from '../../data/valibot';
import { adjusted, byCounts, type Scorer } from '../scorer';
import { countPairs, type Pairs } from './pairs';
import { trendsOf } from './trend';

const weight = () => v.pipe(v.number('a number'), v.finite('a number'));

export const countEntries = {
  gaps: v.pipe(integer(), v.maxValue(1000, 'at most 1000')),
  gapPower: between(0, 8),
  smoothing: positive(),
  recent: weight(),
  older: weight(),
  popularity: weight(),
  own: weight(),
  trend: v.optional(weight()),
};
export type CountSettings = Parsed<typeof countEntries>;

/** The score is linear in these. */
export const terms = ['recent', 'older', 'popularity', 'own', 'trend'] as const;
export type Terms = Record<(typeof terms)[number], number>;

/** The latest items are `recent`, each with this share of the weight of the next. Those before them weigh alike. */
const [recentItems, decay, longestHistory] = [7, 0.6, 200];

const eventsIn = (sequences: readonly Int32Array[]) => sequences.reduce((sum, { length }) => sum + length, 1);

export const areLong = (sequences: readonly Int32Array[]) => eventsIn(sequences) / sequences.length >= 30;

/** The paper's settings for five logs follow these rules closely. */
export function usualCounting(itemCount: number, sequences: readonly Int32Array[]) {
  const seen = new Uint8Array(itemCount);
  for (const sequence of sequences) for (const item of sequence) seen[item] = 1;
  const eventsPerItem = eventsIn(sequences) / seen.reduce((sum, one) => sum + one, 1);
  const gaps = areLong(sequences) ? { gaps: 20, gapPower: 1 } : { gaps: 10, gapPower: 0.5 };
  return { ...gaps, smoothing: (12 * itemCount) / eventsPerItem };
}

export const pairsOf = (
  itemCount: number,
  sequences: readonly Int32Array[],
  { gaps, gapPower }: Pick<CountSettings, 'gaps' | 'gapPower'>,
) =>
  countPairs(
    itemCount,
    sequences,
    Array.from({ length: gaps }, (_, gap) => (gap + 1) ** -gapPower),
  );

export class Evidence {
  private readonly values: Float32Array;
  private readonly logShares: Float32Array;
  private readonly trends?: Float32Array;

  constructor(
    readonly pairs: Pairs,
    smoothing: number,
  ) {
    const { counts, totals, ends } = pairs;
    const all = totals.reduce((sum, total) => sum + total + 1, 0);
    this.values = counts.map((count) => Math.log1p((count * totals.length) / smoothing));
    this.logShares = totals.map((total) => Math.log((total + 1) / all));
    this.trends = ends && trendsOf(ends, totals);
  }

  /** `base` plus the terms. Without one, the terms alone. */
  scorer(weights: Partial<Terms>, base = byCounts(this.logShares.length)): Scorer {
    const { recent = 0, older = 0, popularity = 0, own = 0, trend = 0 } = weights;
    // Items that were never counted, or were added since, are taken to be of usual popularity.
    const usual = -Math.log(this.logShares.length);
    const biases = this.logShares.map(
      (share, item) => popularity * (this.pairs.totals[item] > 0 ? share : usual) + trend * (this.trends?.[item] ?? 0),
    );
    const isBiased = popularity !== 0 || trend !== 0;
    const addBias = (scores: Float32Array, start = 0) => {
      for (let i = 0; i < scores.length; i++) scores[i] += biases[start + i] ?? popularity * usual;
    };
    const rowsOf = (history: Int32Array) => {
      const length = Math.min(history.length, longestHistory);
      const head = Math.min(length, recentItems);
      const latest = ((length > head ? recent : recent + older) * (1 - decay)) / (1 - decay ** head);
      const rows: [item: number, share: number][] = [];
      for (let age = 0; age < length; age++) {
        const item = history[history.length - 1 - age];
        const share = age < head ? latest * decay ** age : older / (length - head);
        if (share !== 0 && item < biases.length) rows.push([item, share]);
      }
      return rows;
    };
    const ownOf = (history: Int32Array) => (own === 0 ? [] : ownTerms(history, own));
    const pairs = { offsets: this.pairs.offsets, indices: this.pairs.followers, values: this.values };
    return adjusted(
      base,
      (scores, start, history) => {
        for (const [item, share] of rowsOf(history)) this.addRow(scores, start, item, share);
        if (isBiased) addBias(scores, start);
        for (const [item, term] of ownOf(history))
          if (item >= start && item < start + scores.length) scores[item - start] += term;
      },
      (factored) => {
        const shared = isBiased ? [...factored.shared, addBias] : factored.shared;
        return factored.mix
          ? undefined
          : { ...factored, shared, own: [...factored.own, ownOf], mix: { pairs, rowsOf } };
      },
    );
  }

  private addRow(scores: Float32Array, start: number, item: number, share: number): void {
    const { values } = this;
    const { offsets, followers } = this.pairs;
    const [end, stop] = [offsets[item + 1], start + scores.length];
    let at = offsets[item];
    for (let high = start > 0 ? end : at; at < high; ) {
      const middle = (at + high) >>> 1;
      if (followers[middle] < start) at = middle + 1;
      else high = middle;
    }
    for (; at < end && followers[at] < stop; at++) scores[followers[at] - start] += share * values[at];
  }
}

function ownTerms(history: Int32Array, weight: number) {
  const counts = new Map<number, number>();
  for (const item of history) counts.set(item, (counts.get(item) ?? 0) + 1);
  return Array.from(counts, ([item, count]) => [item, weight * Math.log1p(count)] as const);
}
