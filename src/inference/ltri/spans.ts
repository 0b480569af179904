/** Cuts a block into spans by the triangles of its attention map (§3.2), and picks their index vectors (§3.3). */
import { topIndices } from '../../data/top';
import type { LtriSettings } from './options';

export interface Span {
  first: number;
  last: number;
  /** r_a: the attention within the span, as a share of that and its neighbours'. */
  ratio: number;
}

/** A block's causal attention, summed over heads. */
export class Triangles {
  /** [size · size]: Eq. 4 for the span from the column to the row. */
  private readonly masses: Float64Array;
  private readonly sorted: Float32Array;

  /** @param weights [size · size], queries by keys. What lies above the diagonal is not read. */
  constructor(
    weights: Float32Array,
    readonly size: number,
  ) {
    this.masses = new Float64Array(size * size);
    this.sorted = new Float32Array((size * (size + 1)) / 2);
    for (let last = 0, count = 0; last < size; last++) {
      for (let first = last, row = 0; first >= 0; first--) {
        this.sorted[count++] = weights[last * size + first];
        row += weights[last * size + first];
        this.masses[last * size + first] = this.mass(first, last - 1) + row;
      }
    }
    this.sorted.sort();
  }

  quantile(share: number): number {
    const at = share * (this.sorted.length - 1);
    const [below, above] = [this.sorted[Math.floor(at)], this.sorted[Math.ceil(at)]];
    return below + (at % 1) * (above - below);
  }

  /** Eq. 5. */
  score(first: number, last: number, threshold: number): number {
    const length = last - first + 1;
    return this.mass(first, last) - (threshold * length * (length + 1)) / 2;
  }

  /** The best spans that overlap little, best first, or the whole block if no score is positive. */
  spans(threshold: number, overlap: number, most: number, neighbours: LtriSettings['spanNeighbours']): Span[] {
    const { size } = this;
    // Appendix E: only the best span around each midpoint is a candidate.
    const [firsts, scores] = [new Int32Array(2 * size - 1), new Float32Array(2 * size - 1).fill(-Infinity)];
    for (let last = 0; last < size; last++) {
      for (let first = 0; first <= last; first++) {
        const score = this.score(first, last, threshold);
        if (!(score > 0 && score > scores[first + last])) continue;
        scores[first + last] = score;
        firsts[first + last] = first;
      }
    }
    const kept: Span[] = [];
    for (const diagonal of topIndices(scores, scores.length)) {
      const [first, last] = [firsts[diagonal], diagonal - firsts[diagonal]];
      const span = { first, last, ratio: this.ratio(first, last, neighbours) };
      if (kept.every((other) => intersectionOverUnion(span, other) <= overlap) && kept.push(span) === most) break;
    }
    return kept.length > 0 ? kept : [wholeSpan(size)];
  }

  private mass(first: number, last: number): number {
    return first > last ? 0 : this.masses[last * this.size + first];
  }

  private ratio(first: number, last: number, neighbours: LtriSettings['spanNeighbours']): number {
    const [own, end] = [this.mass(first, last), this.size - 1];
    const row = neighbours === 'col' ? 0 : this.mass(0, last) - this.mass(0, first - 1) - own;
    const column = neighbours === 'row' ? 0 : this.mass(first, end) - this.mass(last + 1, end) - own;
    return own / (own + row + column);
  }
}

export const wholeSpan = (size: number): Span => ({ first: 0, last: size - 1, ratio: 1 });
export const lengthOf = ({ first, last }: Span) => last - first + 1;
export const sharedLength = (a: Span, b: Span) =>
  Math.max(0, Math.min(a.last, b.last) - Math.max(a.first, b.first) + 1);

/** Of the spans' squares on the map. */
function intersectionOverUnion(a: Span, b: Span): number {
  const shared = sharedLength(a, b) ** 2;
  return shared / (lengthOf(a) ** 2 + lengthOf(b) ** 2 - shared);
}

/** The span's length times r_v (Eq. 7). */
export const wantedVectors = (span: Span, lambda: number) => lengthOf(span) * Math.exp(-lambda * (1 - span.ratio));

/** The index vectors of each span: at least one, and at most `most` in all. */
export function dynamicCounts(spans: readonly Span[], lambda: number, most: number): number[] {
  const counts = spans.map((span) => Math.min(lengthOf(span), Math.max(1, Math.ceil(wantedVectors(span, lambda)))));
  for (let over = counts.reduce((a, b) => a + b) - most; over > 0; over--)
    counts[counts.lastIndexOf(Math.max(...counts))]--;
  return counts;
}

/** Some tokens' keys or queries, and the attention that each token has received (Eq. 6). */
export interface Candidates {
  /** [tokens · width] */
  vectors: Float32Array;
  /** [tokens] */
  votes: Float32Array;
}

/** The sum of each span's index vectors, which is all that Eq. 8 needs: Σ_m Σ_n q_m·k_n = (Σq)·(Σk). */
export function indexSpans(
  spans: readonly Span[],
  { vectors, votes }: Candidates,
  { index, lambda, most }: { index: LtriSettings['index']; lambda: number; most: number },
): Float32Array[] {
  const width = vectors.length / votes.length;
  const counts =
    index === 'dynamic'
      ? dynamicCounts(spans, lambda, most)
      : spans.map((span) => (index === 'mean' ? lengthOf(span) : Math.floor(most / spans.length)));
  return spans.map(({ first, last }, i) => {
    const sum = new Float32Array(width);
    for (const token of topIndices(votes.subarray(first, last + 1), counts[i]))
      for (let d = 0; d < width; d++) sum[d] += vectors[(first + token) * width + d];
    return index === 'mean' ? sum.map((value) => value / counts[i]) : sum;
  });
}
