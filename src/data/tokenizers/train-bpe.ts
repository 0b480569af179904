/**
 * Byte-pair encoding (Sennrich et al., 2016): join the most frequent pair of neighbouring tokens, again and again.
 * Each pair keeps its count and its positions, so a merge costs time only where the pair occurs.
 */

interface Pair {
  left: number;
  right: number;
  count: number;
  /** Where the pair has started. A place that has changed since stays listed, and is skipped. */
  positions: number[];
}

/** A pair and its count at the time it was queued. */
interface Candidate {
  pair: Pair;
  count: number;
}

/** Ties go to the earlier tokens, so the result does not depend on the order of the text. */
function precedes(a: Candidate, b: Candidate): boolean {
  return (b.count - a.count || a.pair.left - b.pair.left || a.pair.right - b.pair.right) < 0;
}

/** A binary heap of pairs, most frequent first. */
class PairQueue {
  private readonly heap: Candidate[] = [];

  push(pair: Pair): void {
    const { heap } = this;
    const candidate = { pair, count: pair.count };
    let at = heap.length;
    for (; at > 0 && precedes(candidate, heap[(at - 1) >> 1]); at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = candidate;
  }

  /** The most frequent pair. Counts fall while pairs wait, so an outdated entry goes back in at its present count. */
  pop(): Pair | undefined {
    for (let top = this.takeTop(); top; top = this.takeTop()) {
      if (top.pair.count === 0) continue;
      if (top.pair.count === top.count) return top.pair;
      this.push(top.pair);
    }
    return undefined;
  }

  private takeTop(): Candidate | undefined {
    const { heap } = this;
    const last = heap.pop();
    if (!last || heap.length === 0) return last;
    const [top] = heap;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (!precedes(heap[child], last)) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = last;
    return top;
  }
}

const none = -1;

/**
 * Learns merges until there are `size` tokens or every word is a single token.
 * @param words How often each word occurs. Words are written in `alphabet`, whose members are single code units.
 */
export function trainBpe(
  words: ReadonlyMap<string, number>,
  alphabet: readonly string[],
  size: number,
): { tokens: string[]; merges: [string, string][] } {
  const tokens = [...alphabet];
  const ids = new Map(tokens.map((token, id) => [token, id]));
  const merges: [string, string][] = [];

  // All distinct words lie end to end, each as a linked list of tokens.
  let length = 0;
  for (const word of words.keys()) length += word.length;
  const symbol = new Int32Array(length);
  const previous = new Int32Array(length);
  const next = new Int32Array(length);
  const weight = new Float64Array(length);

  const pairs = new Map<number, Pair>();
  const grown = new Set<Pair>();
  /** Adds (+1) or withdraws (−1) the pair that starts at `at`, if there is one. */
  const tally = (at: number, sign: 1 | -1) => {
    if (at === none || next[at] === none) return;
    const left = symbol[at];
    const right = symbol[next[at]];
    const key = left * 2 ** 26 + right;
    let pair = pairs.get(key);
    if (!pair) {
      pair = { left, right, count: 0, positions: [] };
      pairs.set(key, pair);
    }
    pair.count += sign * weight[at];
    if (pair.count === 0) pairs.delete(key);
    if (sign < 0) return;
    pair.positions.push(at);
    grown.add(pair);
  };

  let end = 0;
  for (const [word, count] of words) {
    for (let i = 0; i < word.length; i++, end++) {
      symbol[end] = ids.get(word[i]) ?? none;
      previous[end] = i > 0 ? end - 1 : none;
      next[end] = i + 1 < word.length ? end + 1 : none;
      weight[end] = count;
      tally(previous[end], 1);
    }
  }

  const queue = new PairQueue();
  while (tokens.length < size) {
    for (const pair of grown) if (pair.count > 0) queue.push(pair);
    grown.clear();
    const best = queue.pop();
    if (!best) break;
    const { left, right, positions } = best;
    const token = tokens[left] + tokens[right];
    const id = ids.get(token) ?? tokens.push(token) - 1;
    ids.set(token, id);
    merges.push([tokens[left], tokens[right]]);
    // From left to right, as encoding does: "aaa" becomes "aa", "a".
    for (const at of Int32Array.from(positions).sort()) {
      const second = next[at];
      if (symbol[at] !== left || second === none || symbol[second] !== right) continue;
      tally(previous[at], -1);
      tally(at, -1);
      tally(second, -1);
      symbol[at] = id;
      symbol[second] = none;
      next[at] = next[second];
      if (next[at] !== none) previous[next[at]] = at;
      tally(previous[at], 1);
      tally(at, 1);
    }
  }
  return { tokens, merges };
}
