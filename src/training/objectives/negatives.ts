/** Draws negatives by popularity. */
import type { Random } from '../../data/random';

/** An item's chance follows this power of its count, as in word2vec, so that rare items are still drawn. */
const power = 0.75;
/** The weight of an item that never occurred. */
const unseen = 0.01;

export class PopularItems {
  /** [items + 1]: the running sum of the chances. */
  private readonly sums: Float64Array;

  constructor(counts: ArrayLike<number>) {
    const sums = new Float64Array(counts.length + 1);
    for (let item = 0; item < counts.length; item++) sums[item + 1] = sums[item] + (counts[item] ** power || unseen);
    this.sums = sums.map((sum) => sum / sums[counts.length]);
  }

  draw(random: Random): number {
    const wanted = random.uniform();
    let [low, high] = [0, this.sums.length - 2];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.sums[middle + 1] <= wanted) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  chance(item: number): number {
    return this.sums[item + 1] - this.sums[item];
  }

  /** The log of the chance that an item is among this many draws. */
  logAmong(item: number, draws: number): number {
    return Math.log(-Math.expm1(draws * Math.log1p(-this.chance(item))));
  }
}
