/** What a leak-free sparse layer remembers. */
import * as tf from '../../../kernels/tf';
import { appended, share } from '../../by-sequence';
import { type Aligned, alignedOf, resized } from './aligned';

/** One sequence's past. The tensors that it lends are valid until its next change. */
export class History {
  length = 0;
  /** Queries, keys and values, [1, heads or keyHeads, capacity, dim], each token at its position */
  stores: tf.Tensor[] = [];
  /** The runs of the latest group, which serve until it is full. */
  latest?: { group: number; runs: tf.Tensor; mostKeys?: number };
  /** Each token's modality */
  modalities: number[] = [];
  private readonly notes = new Map<string, { version: number; tensors: tf.Tensor[] }>();

  get bytes(): number {
    const held = [...this.stores, ...[...this.notes.values()].flatMap(({ tensors }) => tensors)];
    return held.reduce((sum, { size }) => sum + 4 * size, 4 * (this.latest?.runs.size ?? 0));
  }

  /** Takes new queries, keys and values, [1, heads or keyHeads, count, dim]. */
  append(parts: tf.Tensor[], modalities: Int32Array = new Int32Array(parts[0].shape[2] ?? 0)): void {
    for (const modality of modalities) this.modalities.push(modality);
    const first = this.length;
    this.length += parts[0].shape[2] ?? 0;
    this.stores = parts.map((part, i) => appended(this.stores[i], part, first));
  }

  /** A copy of everything, as a selector takes it. */
  aligned(groupSize: number): Aligned {
    const size = Math.ceil(this.length / groupSize) * groupSize;
    const [q, k, v] = this.stores.map((store) => resized(resized(store, this.length), size));
    return alignedOf({ q, k, v }, tf.tensor1d([this.length]));
  }

  /** Holds on to a group's runs, in place of any earlier ones. */
  hold(latest?: History['latest']): void {
    this.latest?.runs.dispose();
    this.latest = latest && { ...latest, runs: share(latest.runs) };
  }

  /** Lends what `compute` gives, which is computed again only for another `version` under this name. */
  recall(name: string, version: number, compute: () => tf.Tensor[]): tf.Tensor[] {
    const note = this.notes.get(name);
    if (note?.version === version) return note.tensors;
    const tensors = compute().map(share);
    tf.dispose(note?.tensors);
    this.notes.set(name, { version, tensors });
    return tensors;
  }

  truncate(length: number): void {
    if (length >= this.length) return;
    this.length = this.modalities.length = length;
    this.forget();
  }

  /** The copy shares memory with this until either writes. */
  fork(): History {
    const copy = Object.assign(new History(), { length: this.length, stores: this.stores.map(share) });
    copy.modalities = [...this.modalities];
    copy.hold(this.latest);
    return copy;
  }

  dispose(): void {
    tf.dispose(this.stores);
    this.forget();
  }

  /** Frees what was worked out from the tokens. */
  private forget(): void {
    this.hold();
    for (const { tensors } of this.notes.values()) tf.dispose(tensors);
    this.notes.clear();
  }
}
