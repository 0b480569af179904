/**
 * A draft without a model (prompt lookup; Saxena, 2023). It finds the longest earlier occurrence of the text's end, in
 * the prompt or in what was generated, and guesses that the same tokens follow again.
 */
import { certain } from '../sampler';
import type { Guess, Guesser } from './rules';
import type { Schedule } from './schedule';

/** A longer match is no better evidence. */
const longestMatch = 32;

/** A first estimate of how often a match of this many tokens goes on. */
const chanceAfter = (matched: number) => 1 - 0.75 * matched ** -0.85;

class History {
  private readonly ids: number[] = [];
  /** For each place, the nearest earlier one with the same token, or -1. */
  private readonly earlier: number[] = [];
  private readonly latest = new Map<number, number>();

  add(ids: readonly number[]): void {
    for (const id of ids) {
      this.earlier.push(this.latest.get(id) ?? -1);
      this.latest.set(id, this.ids.push(id) - 1);
    }
  }

  guess(most: number, schedule: Schedule): Guess[] {
    const { ids, earlier } = this;
    const last = ids.length - 1;
    let [end, matched] = [0, 0];
    for (let at = earlier[last]; at >= 0 && matched < longestMatch; at = earlier[at]) {
      let length = 1;
      while (length < longestMatch && length <= at && ids[at - length] === ids[last - length]) length++;
      if (length > matched) [end, matched] = [at, length];
    }
    const guesses: Guess[] = [];
    // The first guess costs nothing, and is made even if it will not be checked, to learn whether it was right.
    while (matched > 0 && guesses.length < most && (guesses.length === 0 || schedule.goesOn(guesses, 1))) {
      // A copy that reaches the end of the text goes on with itself.
      const id = ids[end + 1 + (guesses.length % (last - end))];
      guesses.push({ id, p: chanceAfter(matched + guesses.length), from: certain(id) });
    }
    return guesses;
  }
}

export function copier(sequences: number, tokens: number, schedule: Schedule): Guesser {
  const histories = Array.from({ length: sequences }, () => new History());
  return {
    size: 0,
    commit(ids) {
      for (const [i, history] of histories.entries()) history.add(ids[i]);
    },
    propose: async (rooms) => histories.map((history, i) => history.guess(Math.min(tokens, rooms[i]), schedule)),
  };
}
