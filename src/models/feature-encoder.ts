/**
 * An item's vector as its own embedding plus those of its tags, plus a projection of its numbers. Training leaves out the
 * first for some items at each step, so that the rest alone can stand for an item that it never saw.
 */
import type { EncodedFeatures } from '../data/features/encoded';
import * as tf from '../kernels/tf';
import { Memo } from '../layers/memo';
import type { Parameters } from '../layers/parameters';
import { linear } from '../ops/feed-forward';
import { gatherRows, scatterRows } from '../ops/rows';

const itemsAtOnce = 16384;

export class FeatureEncoder {
  private readonly tags?: tf.Variable;
  private readonly projection?: tf.Variable;
  private readonly memo: Memo<{ table: tf.Tensor }>;
  private cold: ReadonlySet<number> = new Set();

  constructor(
    parameters: Parameters,
    readonly features: EncodedFeatures,
    dim: number,
  ) {
    const { schema, width } = features;
    if (schema.tags.length > 0) this.tags = parameters.add('tags', [schema.tags.length, dim], { std: 0.02 });
    if (width > 0) this.projection = parameters.add('projection', [dim, width], { std: 0.02 });
    this.memo = parameters.own(new Memo());
  }

  /** Names the items whose own embeddings have learned nothing, and are left out. */
  setCold(items: Iterable<number>): void {
    this.cold = new Set(items);
    this.memo.dispose();
  }

  /** [ids, dim], given their own `embeddings`. An id past the items, such as a mask, keeps just that. */
  vectors(embeddings: tf.Tensor, ids: Int32Array, isDropped?: (item: number) => boolean): tf.Tensor2D {
    const { tags, numbers, width } = this.features;
    const column = (values: ArrayLike<number>) => tf.tensor2d(Float32Array.from(values), [values.length, 1]);
    const kept = ids.map((id) => Number(id >= tags.length || !(this.cold.has(id) || isDropped?.(id))));
    let sum: tf.Tensor2D = tf.mul(embeddings, column(kept));
    const [owners, all, shares]: number[][] = [[], [], []];
    for (const [row, id] of ids.entries()) {
      for (const tag of tags[id] ?? []) {
        owners.push(row);
        all.push(tag);
        shares.push(tags[id].length ** -0.5);
      }
    }
    if (this.tags && all.length > 0) {
      const parts = tf.mul(gatherRows(this.tags, Int32Array.from(all)), column(shares));
      sum = tf.add(sum, scatterRows(parts, tf.tensor1d(owners, 'int32'), ids.length));
    }
    if (!this.projection) return sum;
    const rows = new Float32Array(ids.length * width);
    for (const [row, id] of ids.entries()) rows.set(numbers.subarray(id * width, (id + 1) * width), row * width);
    return tf.add(sum, linear(tf.tensor2d(rows, [ids.length, width]), this.projection));
  }

  /** The vectors of all tokens, outside training. The result is borrowed, and valid until the weights change. */
  table(tokens: tf.Tensor): tf.Tensor {
    const weights = [tokens, this.tags ?? [], this.projection ?? []].flat();
    const part = (start: number) => {
      const ids = new Int32Array(Math.min(itemsAtOnce, tokens.shape[0] - start)).map((_, i) => start + i);
      return tf.tidy(() => this.vectors(gatherRows(tokens, ids), ids));
    };
    const count = Math.ceil(tokens.shape[0] / itemsAtOnce);
    const whole = () => ({ table: tf.concat(Array.from({ length: count }, (_, i) => part(i * itemsAtOnce))) });
    return this.memo.get(weights, whole).table;
  }
}
