/**
 * An index that keeps every key of one retrieval head. The paper's keeps a few for each span, which in a small model
 * seldom include the one that the head is looking for.
 */
import * as tf from '../../kernels/tf';
import type { RetrievalHead } from '../copying';
import type { Pace } from '../pace';
import { peakAttention } from '../peaks';

/** Few long parts are searched faster than many short ones. */
const longestPart = 4096;

export class TokenSearch {
  /** Each [1, 1, tokens, headDim], unrotated. They are never written, so forks share them. */
  private parts: tf.Tensor4D[] = [];

  constructor(
    private readonly blockSize: number,
    private readonly shape: { heads: number; keyHeads: number },
    readonly head: RetrievalHead,
  ) {}

  get bytes(): number {
    return this.parts.reduce((sum, { size }) => sum + 4 * size, 0);
  }

  /** Indexes whole blocks by their keys, [1, keyHeads, tokens, headDim]. */
  add(keys: tf.Tensor4D): void {
    const keyHead = Math.floor((this.head.head * this.shape.keyHeads) / this.shape.heads);
    const last = (this.parts.at(-1)?.shape[2] ?? Infinity) < longestPart ? this.parts.splice(-1) : [];
    this.parts.push(tf.tidy(() => tf.keep(tf.concat([...last, tf.slice(keys, [0, keyHead], [1, 1])], 2))));
    tf.dispose(last);
  }

  /**
   * [blocks]: the most attention that a token in or near each block gets from any of the queries. A head points at one
   * token of a fact, whose rest may be across the block's edge.
   */
  async scores(queries: tf.Tensor4D, pace: Pace): Promise<Float32Array> {
    const { blockSize: size } = this;
    const q = tf.slice(queries, [0, this.head.head], [1, 1]);
    const peaks = await peakAttention(q, this.parts, pace).finally(() => q.dispose());
    const near = Math.min(16, size >> 1);
    return new Float32Array(peaks.length / size).map((_, block) =>
      peaks.subarray(Math.max(0, block * size - near), (block + 1) * size + near).reduce((a, b) => Math.max(a, b)),
    );
  }

  /** Takes on what `other` has seen. */
  copy(other: TokenSearch): void {
    this.parts = other.parts.map((part) => tf.clone(part));
  }

  dispose(): void {
    tf.dispose(this.parts);
  }
}
