/** What ZETA remembers while decoding. */
import * as tf from '../../../kernels/tf';
import { runningMean } from '../../../ops/zeta/cauchy';
import { type Curves, curveCodes } from '../../../ops/zeta/curves';
import { type SortedKeys, sortKeys } from '../../../ops/zeta/z-order';
import { appended, share } from '../../by-sequence';

const tokens = (x: tf.Tensor, from: number, to: number) => tf.slice(x, [0, 0, from], [-1, -1, to - from]);

/** One sequence's past. The tensors that it lends are valid until its next change. */
export class History {
  length = 0;
  /** Keys and values, [1, keyHeads, capacity, dim], each token at its position */
  stores: tf.Tensor[] = [];
  /** The sums of the keys and of the values, [1, keyHeads, 1, dim] */
  private sums: tf.Tensor[] = [];
  /** The keys of finished chunks */
  private list?: SortedKeys;

  get bytes(): number {
    return this.tensors().reduce((sum, { size }) => sum + 4 * size, 0);
  }

  /** Takes new keys and values, [1, keyHeads, count, dim], and gives the mean of each up to every new token. */
  append(parts: tf.Tensor[]): tf.Tensor[] {
    const { length: first, stores, sums } = this;
    const [, , count] = parts[0].shape;
    this.length += count;
    this.stores = parts.map((part, i) => appended(stores[i], part, first));
    const counts = Float32Array.from({ length: count }, (_, i) => i + 1);
    const [added, all] = [counts, counts.map((n) => first + n)].map((values) => tf.tensor2d(values, [count, 1]));
    const totals = parts.map((part, i) => tf.add(count === 1 ? part : tf.mul(runningMean(part), added), sums[i] ?? 0));
    this.sums = totals.map((total) => tf.keep(count === 1 ? total : tokens(total, count - 1, count)));
    tf.dispose(sums);
    return totals.map((total) => tf.div(total, all));
  }

  /** The first `count` keys, sorted. Only those that are not yet listed are coded and merged. */
  sorted(count: number, curves: Curves): SortedKeys {
    const { list, listed } = this;
    if (list && count <= listed) return list;
    const added = tokens(this.stores[0], listed, count);
    const { codes, order } = sortKeys(curveCodes(added, added.shape[1] as number, curves), list);
    this.list = { codes: tf.keep(codes), order: tf.keep(order) };
    tf.dispose(list);
    return this.list;
  }

  truncate(length: number): void {
    if (length >= this.length) return;
    this.length = length;
    tf.dispose(this.sums);
    this.sums = length ? this.stores.map((x) => tf.keep(tf.tidy(() => tf.sum(tokens(x, 0, length), 2, true)))) : [];
    if (length < this.listed) {
      tf.dispose(this.list);
      this.list = undefined;
    }
  }

  /** The copy shares memory with this until either writes. */
  fork(): History {
    const { length, stores, sums, list } = this;
    return Object.assign(new History(), {
      length,
      stores: stores.map(share),
      sums: sums.map(share),
      list: list && { codes: share(list.codes), order: share(list.order) },
    });
  }

  dispose(): void {
    tf.dispose(this.tensors());
  }

  private get listed(): number {
    return this.list?.order.shape[2] ?? 0;
  }

  private tensors(): tf.Tensor[] {
    return [...this.stores, ...this.sums, ...Object.values(this.list ?? {})] as tf.Tensor[];
  }
}
