import type { Random } from '../../data/random';

/**
 * Picks `count` of `positions`, as indices into them, around 4 to 16 random centres with a standard deviation of 32 to
 * 64 tokens. VCC's official pre-training masks so, which lets masked tokens share the segments that a layer splits.
 */
export function clusteredPicks(count: number, positions: readonly number[], random: Random): number[] {
  const centres = Array.from({ length: 4 + random.below(13) }, () => positions[random.below(positions.length)]);
  const spread = 32 + 32 * random.uniform();
  // The earliest of exponential waiting times are a draw without replacement in proportion to their rates.
  const waits = positions.map((position) => {
    const density = centres.reduce((sum, centre) => sum + Math.exp(-(((position - centre) / spread) ** 2) / 2), 0);
    return -Math.log(1 - random.uniform()) / (density / centres.length + 1e-6);
  });
  return [...positions.keys()].sort((a, b) => waits[a] - waits[b]).slice(0, count);
}
