/** Dynamic token warping (Algorithm 1), and the probabilities that it carries across (appendix A.2). */
import { distance } from 'fastest-levenshtein';

/** Pairs of a draft token's index and a target token's, in order. */
export type Path = [number, number][];

/**
 * The path through both sequences with the least summed edit distance, among those within `band` of the diagonal.
 * The band is widened to the difference in length, below which there is no path. Neither sequence may be empty.
 */
export function align(draft: readonly string[], target: readonly string[], band: number): { path: Path; cost: number } {
  const [k, m] = [draft.length, target.length];
  const width = Math.max(band, Math.abs(k - m));
  const costs = Array.from({ length: k + 1 }, () => new Float64Array(m + 1).fill(Infinity));
  costs[0][0] = 0;
  for (let i = 1; i <= k; i++) {
    for (let j = Math.max(1, i - width); j <= Math.min(m, i + width); j++)
      costs[i][j] =
        distance(draft[i - 1], target[j - 1]) + Math.min(costs[i - 1][j - 1], costs[i - 1][j], costs[i][j - 1]);
  }
  const path: Path = [];
  for (let [i, j] = [k, m]; i > 0; ) {
    path.push([i - 1, j - 1]);
    // The paper leaves ties open. Ours go to the diagonal, then to the earlier draft token.
    const [both, up, left] = [costs[i - 1][j - 1], costs[i - 1][j], costs[i][j - 1]];
    if (both <= Math.min(up, left)) [i, j] = [i - 1, j - 1];
    else if (up <= left) i--;
    else j--;
  }
  return { path: path.reverse(), cost: costs[k][m] };
}

/** For each target token, the probability of the last draft token that is aligned to it. */
export function mapProbabilities(path: Path, probabilities: readonly number[]): number[] {
  const mapped: number[] = [];
  for (const [i, j] of path) mapped[j] = probabilities[i];
  return mapped;
}
