/** Decoding with causal MRA. A block's means are taken once, when it fills, so a step reads length / b of them. */
import * as tf from '../../../kernels/tf';
import { BySequence } from '../../by-sequence';
import type { Heads, LayerState, Pass } from '../../pass';
import { resized } from '../sparse/aligned';
import { History } from '../sparse/history';
import { attendRuns, blockMeans, chooseRuns, leadersOf } from './causal';
import type { MRASettings } from './options';

/** Each sequence's queries, keys and values, and the key and value means of its full blocks. */
class BlockCache implements LayerState {
  constructor(
    readonly tokens: BySequence<History>,
    readonly means: BySequence<History>,
    private readonly size: number,
  ) {}

  get bytes(): number {
    return this.tokens.bytes + this.means.bytes;
  }

  fork(sequences: readonly number[]): BlockCache {
    return new BlockCache(this.tokens.fork(sequences), this.means.fork(sequences), this.size);
  }

  truncate(lengths: readonly number[]): void {
    this.tokens.truncate(lengths);
    this.means.truncate(lengths.map((length) => Math.floor(length / this.size)));
  }

  dispose(): void {
    this.tokens.dispose();
    this.means.dispose();
  }
}

/** A sequence whose last `count` tokens are new. */
interface Step {
  tokens: History;
  means: History;
  count: number;
}

const between = (x: tf.Tensor, from: number, to: number) => tf.slice(x, [0, 0, from], [1, -1, to - from]);

/** Adds this pass's tokens to the layer's cache. Without a cache there are no steps. */
export function remember(layer: number, { q, k, v }: Heads, size: number, { cache, layout }: Pass): Step[] {
  if (!cache) return [];
  const { batch, packing } = layout;
  if (!packing) throw new Error('A cache needs a packed layout, whose positions are known on the host.');
  const histories = () => new BySequence(Array.from({ length: batch }, () => new History()));
  const state = cache.state(layer, () => new BlockCache(histories(), histories(), size));
  return state.tokens.states.map((tokens, i) => {
    const [means, count] = [state.means.states[i], packing.offsets[i + 1] - packing.offsets[i]];
    tf.tidy(() => {
      if (count > 0) tokens.append([q, k, v].map((part) => tf.slice(part, [i, 0, 0], [1, -1, count])));
      const [from, to] = [means.length * size, tokens.length - (tokens.length % size)];
      if (to > from) means.append(tokens.stores.slice(1).map((store) => blockMeans(between(store, from, to), size)));
    });
    return { tokens, means, count };
  });
}

/** [1, heads, count, headDim] */
function attendStep({ tokens, means, count }: Step, settings: MRASettings): tf.Tensor {
  const [{ size }] = settings.scales;
  const [q, k, v] = tokens.stores;
  const { length } = tokens;
  const first = length - count;
  const row = Math.floor(first / size);
  // Queries that span blocks must start where a block does.
  const from = length <= (row + 1) * size ? first : row * size;
  // Before the first block fills there are no means, and no run lists any.
  const [keyMeans, valueMeans] = means.length > 0 ? means.stores : [k, v];
  const runs = chooseRuns(leadersOf(between(q, row * size, length), size), row, keyMeans, settings, {});
  const queries = { q: between(q, from, length), queryPositions: tf.expandDims(tf.range(from, length, 1, 'int32'), 0) };
  const out = attendRuns(queries, { tokens: { k, v }, means: { k: keyMeans, v: valueMeans } }, runs, settings, {});
  return between(out, first - from, length - from);
}

/** The outputs of this pass's queries, shaped like `q`. */
export function decode(q: tf.Tensor4D, steps: Step[], settings: MRASettings): tf.Tensor4D {
  const [, heads, length, dim] = q.shape;
  const outputs = steps.map((step) =>
    tf.tidy(() => (step.count > 0 ? resized(attendStep(step, settings), length) : tf.fill([1, heads, length, dim], 0))),
  );
  return tf.concat(outputs) as tf.Tensor4D;
}
