/** What fuzz tests share. */
import { deriveSeed, Random } from '../../src/data/random';

export const pickWith = (random) => (choices) => choices[random.below(choices.length)];

/** A random stream for each case. `LONGSPAN_FUZZ` multiplies their number, for a longer search. */
export const fuzzCases = (label, count) =>
  Array.from({ length: count * Number(process.env.LONGSPAN_FUZZ ?? 1) }, (_, i) => new Random(deriveSeed(0, label, i)));
