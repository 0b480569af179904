import type { Room } from '../kernels/definitions/fused-block';
import type * as tf from '../kernels/tf';
import type { Layout } from '../layers/layout';
import type { Cache, Keys, LayerState } from '../layers/pass';
import { Slots } from './slots';

/** What every layer of a model remembers of a batch of sequences. */
export class DecodingCache implements Cache {
  /** The layers that keep keys and values, by index. */
  readonly slots = new Map<number, Slots>();
  /** Whether layers that start from now on keep their keys and values in float16. */
  inHalves = false;
  private readonly states = new Map<number, LayerState>();

  /**
   * @param capacity The slots to set aside in each layer at the start. More are added when they run out.
   * @param show Changes the keys that attention is given, and not those that are stored.
   */
  constructor(
    private readonly capacity = 0,
    private readonly show?: (stored: Keys, layer: number) => Keys,
  ) {}

  get bytes(): number {
    return this.all().reduce((sum, state) => sum + state.bytes, 0);
  }

  get canTruncate(): boolean {
    return this.all().every((state) => state.truncate);
  }

  append(layer: number, k: tf.Tensor4D, v: tf.Tensor4D, { packing }: Layout, exact = false): Keys {
    if (!packing) throw new Error('A cache needs a packed layout, whose positions are known on the host.');
    let slots = this.slots.get(layer);
    if (!slots) {
      slots = new Slots(k.shape[0], k.shape[1], [k.shape[3], v.shape[3]], this.inHalves && !exact);
      slots.reserve(this.capacity);
      this.slots.set(layer, slots);
    }
    slots.append(k, v, packing.positions);
    const stored = slots.view();
    return this.show?.(stored, layer) ?? stored;
  }

  makeRoom(layer: number, { packing, length }: Layout): Room | undefined {
    // The writer attends to the stores themselves, which would pass over `show`.
    return packing && !this.show ? this.slots.get(layer)?.makeRoom(length, packing.positions) : undefined;
  }

  state<State extends LayerState>(layer: number, create: () => State): State {
    if (!this.states.has(layer)) this.states.set(layer, create());
    return this.states.get(layer) as State;
  }

  /** Forgets sequence i from position lengths[i] on. */
  truncate(lengths: readonly number[]): void {
    if (!this.canTruncate) {
      throw new Error(
        "This model's attention keeps a running summary, which cannot be rolled back. To decode with a draft, give both models other attention.",
      );
    }
    for (const state of this.all()) state.truncate?.(lengths);
  }

  /** An independent cache holding the given sequences, which may repeat. */
  fork(sequences: readonly number[]): DecodingCache {
    const copy = new DecodingCache(this.capacity, this.show);
    for (const [layer, slots] of this.slots) copy.slots.set(layer, slots.fork(sequences));
    for (const [layer, state] of this.states) copy.states.set(layer, state.fork(sequences));
    return copy;
  }

  dispose(): void {
    for (const state of this.all()) state.dispose();
    this.slots.clear();
    this.states.clear();
  }

  private all(): LayerState[] {
    return [...this.slots.values(), ...this.states.values()];
  }
}
