/** exp(-gap) for every token of a vocabulary, where `Math.exp` would be most of the cost of sampling. */

/** A token this far below the best, after temperature, weighs less than the rounding of the best one's weight. */
export const depth = 40;

const steps = 128;
const table = Float64Array.from({ length: depth * steps }, (_, step) => Math.exp(-step / steps));

/** To float64's precision for a gap from 0 up to `depth`, and 0 for any other above that, or NaN. */
export function decay(gap: number): number {
  if (!(gap < depth)) return 0;
  const step = (gap * steps) | 0;
  const x = step * (1 / steps) - gap;
  return table[step] * (1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))));
}
