/** ILRe's Algorithm 1: each pair of a max-pooling and an average-pooling size spends an equal share of the budget. */

export interface Pools {
  maxPools: readonly number[];
  averagePools: readonly number[];
}

const upTo = (count: number) => Array.from({ length: count }, (_, i) => i + 1);

/** The paper's default, and the variants of its Table 5. */
export const poolings = {
  all: { maxPools: [2, 4, 8], averagePools: upTo(16) },
  'one-max': { maxPools: [4], averagePools: upTo(16) },
  'nine-averages': { maxPools: [2, 4, 8], averagePools: upTo(9) },
  'one-pair': { maxPools: [4], averagePools: [5] },
} satisfies Record<string, Pools>;

/** The paper's pools, without as many of the widest averages as it takes for each share to hold a whole cell. */
export function poolsFor(budget: number): Pools {
  const { maxPools, averagePools } = poolings.all;
  const count = Math.floor(budget / (maxPools.length * Math.max(...maxPools)));
  return { maxPools, averagePools: averagePools.slice(0, Math.max(1, count)) };
}

function maxPooled(scores: Float32Array, size: number): Float32Array {
  const cells = new Float32Array(Math.ceil(scores.length / size));
  for (let i = 0; i < scores.length; i++) {
    const cell = Math.floor(i / size);
    cells[cell] = Math.max(cells[cell], scores[i]);
  }
  return cells;
}

/** The sum around each cell, which ranks them as the average does. A running sum would break ties by rounding. */
function summed(cells: Float32Array, size: number): Float64Array {
  const sums = new Float64Array(cells.length);
  for (let i = 0; i < cells.length; i++) {
    const last = Math.min(cells.length - 1, i + Math.floor(size / 2));
    let sum = 0;
    for (let j = Math.max(0, i - Math.floor((size - 1) / 2)); j <= last; j++) sum += cells[j];
    sums[i] = sum;
  }
  return sums;
}

/** The indices of the `count` largest values, largest first and then lowest first. Most values are never sorted. */
function best(values: Float64Array, count: number): number[] {
  const found: number[] = [];
  const prune = () => found.sort((a, b) => values[b] - values[a] || a - b).splice(count);
  let least = -Infinity;
  for (let i = 0; i < values.length; i++) {
    if (values[i] <= least || found.push(i) < 2 * count) continue;
    prune();
    least = values[found[count - 1]];
  }
  prune();
  return found;
}

/** The indices to keep, ascending: the sinks and `budget` more. No score is negative. */
export function allocate(scores: Float32Array, budget: number, sinks: number, pools: Pools): number[] {
  const rest = scores.subarray(sinks);
  if (budget >= rest.length) return [...scores.keys()];
  const pairs = pools.maxPools.length * pools.averagePools.length;
  const chosen = new Uint8Array(rest.length);
  let [pair, spent] = [0, 0];
  for (const size of pools.maxPools) {
    const cells = maxPooled(rest, size);
    for (const width of pools.averagePools) {
      let share = Math.floor(budget / pairs) + Number(pair++ < budget % pairs);
      spent += share;
      // This many cells hold all that is spent even if the short last one is among them, so they cannot run out.
      for (const cell of best(summed(cells, width), Math.ceil(spent / size) + 1)) {
        for (let i = cell * size; share > 0 && i < Math.min(rest.length, (cell + 1) * size); i++) {
          share -= 1 - chosen[i];
          chosen[i] = 1;
        }
      }
    }
  }
  return [...scores.keys()].filter((i) => i < sinks || chosen[i - sinks]);
}
