/** How one layer indexes the blocks that leave its window, and scores them for a chunk (§3.4, steps 1 and 2). */
import * as tf from '../../kernels/tf';
import type { RetrievalHead } from '../copying';
import { SpanIndex } from './archive';
import type { LtriSettings } from './options';
import { type Candidates, indexSpans, type Span, Triangles, wholeSpan } from './spans';

/** The attention of a chunk's tokens, from the start of the block that it begins in up to its end. */
export interface ChunkMap {
  /** [(end − start) · (end − from)] */
  weights: Float32Array;
  from: number;
  start: number;
  end: number;
}

export class BlockSearch {
  readonly index: SpanIndex;
  /** The map of the block that is not yet whole. */
  private readonly open: Float32Array;
  /** The spans of the whole blocks that are still in the window, oldest first. */
  private readonly waiting: Span[][] = [];

  constructor(
    private readonly settings: LtriSettings,
    private readonly layer: number,
    private readonly shape: { heads: number; keyHeads: number },
    readonly head?: RetrievalHead,
  ) {
    this.index = new SpanIndex(settings.spans);
    this.open = new Float32Array(settings.blockSize ** 2);
  }

  /**
   * [tokens, width]: what is compared of queries or keys [1, heads or keyHeads, tokens, headDim]. That is the
   * retrieval head, or else every key head beside the sum of the query heads that share it.
   */
  features(x: tf.Tensor4D): tf.Tensor {
    const [, count, tokens, dim] = x.shape;
    const { heads, keyHeads } = this.shape;
    return tf.tidy(() => {
      const chosen = this.head
        ? tf.slice(tf.reshape(x, [count, tokens, dim]), Math.floor((this.head.head * count) / heads), 1)
        : tf.reshape(tf.sum(tf.reshape(x, [keyHeads, -1, tokens * dim]), 1), [keyHeads, tokens, dim]);
      return tf.reshape(tf.transpose(chosen, [1, 0, 2]), [tokens, -1]);
    });
  }

  get bytes(): number {
    return this.index.bytes;
  }

  /** Takes on what `other` has seen. */
  copy(other: BlockSearch): void {
    this.index.copy(other.index);
    this.open.set(other.open);
    this.waiting.push(...other.waiting);
  }

  dispose(): void {
    this.index.dispose();
  }

  /** Indexes the oldest block in the window by its keys. */
  add(keys: Candidates): void {
    this.index.add(this.indexOf(this.waiting.shift() ?? [wholeSpan(this.settings.blockSize)], keys));
  }

  /** Takes in a chunk's map, and gives the index of its queries, which are cut into spans block by block. */
  read(queries: Candidates, map?: ChunkMap): Float32Array[] {
    const { blockSize: size } = this.settings;
    const tokens = queries.votes.length;
    if (!map) return indexSpans([wholeSpan(tokens)], queries, { index: 'mean', lambda: 0, most: tokens });
    const { weights, from, start, end } = map;
    const width = queries.vectors.length / tokens;
    const indexed: Float32Array[] = [];
    for (let block = from; block < end; block += size) {
      const [first, stop] = [Math.max(block, start), Math.min(block + size, end)];
      const length = stop - first;
      const own = new Float32Array(length * length);
      for (let query = first; query < stop; query++) {
        const at = (query - start) * (end - from) - from;
        this.open.set(weights.subarray(at + block, at + query + 1), (query - block) * size);
        own.set(weights.subarray(at + first, at + query + 1), (query - first) * length);
      }
      const spans = this.spansOf(own, length);
      if (stop === block + size) this.waiting.push(length === size ? spans : this.spansOf(this.open, size));
      const vectors = queries.vectors.subarray((first - start) * width, (stop - start) * width);
      indexed.push(...this.indexOf(spans, { vectors, votes: queries.votes.subarray(first - start, stop - start) }));
    }
    return indexed;
  }

  private spansOf(weights: Float32Array, size: number): Span[] {
    const { quantile, overlap, spans, spanNeighbours } = this.settings;
    const triangles = new Triangles(weights, size);
    return triangles.spans(triangles.quantile(quantile[this.layer]), overlap[this.layer], spans, spanNeighbours);
  }

  private indexOf(spans: readonly Span[], candidates: Candidates): Float32Array[] {
    const { index, lambda, vectors } = this.settings;
    return indexSpans(spans, candidates, { index, lambda: lambda[this.layer], most: vectors });
  }
}
