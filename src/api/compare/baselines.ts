/** The simple methods that a model has to beat to be worth training. */
import type { Split } from '../../data/interactions/split';
import { Counts } from '../../training/counts';
import { byCounts, type Scorer } from '../../training/scorer';
import { countItems } from '../recommend/ranker';

/** A first-order Markov chain: how often each item directly followed the latest one. Popularity breaks ties. */
function transitionScorer(itemCount: number, train: readonly Int32Array[]): Scorer {
  const followers = new Map<number, number[]>();
  for (const sequence of train) {
    for (let i = 1; i < sequence.length; i++) {
      const list = followers.get(sequence[i - 1]);
      if (list) list.push(sequence[i]);
      else followers.set(sequence[i - 1], [sequence[i]]);
    }
  }
  const counts = countItems(itemCount, train);
  const bound = counts.reduce((a, b) => Math.max(a, b)) + 1;
  const popularity = byCounts(
    itemCount,
    counts.map((count) => count / bound),
  );
  return {
    itemCount,
    open: (histories) => ({
      async block(start, count) {
        const scores = await (await popularity.open(histories)).block(start, count);
        for (const [row, history] of histories.entries())
          for (const item of followers.get(history[history.length - 1]) ?? [])
            if (item >= start && item < start + count) scores[row * count + item - start]++;
        return scores;
      },
    }),
  };
}

type Baseline = (itemCount: number, split: Split, includeSeen: boolean) => Scorer | Promise<Scorer>;

export const baselines: Record<string, Baseline> = {
  popularity: (itemCount, { train }) => byCounts(itemCount, countItems(itemCount, train)),
  markov: (itemCount, { train }) => transitionScorer(itemCount, train),
  counts: async (itemCount, split, includeSeen) => (await Counts.alone(itemCount, split, {}, { includeSeen })).scorer(),
};
