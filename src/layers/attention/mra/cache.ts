/** Decoding with causal MRA. A block's means are taken once, when it fills, so a step reads length / b of them. */
import * as tf from '../../../kernels/tf';
import type { Attended } from '../../../ops/attention';
import { BySequence, slotsOf } from '../../by-sequence';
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

const between = (x: tf.Tensor, from: number, to: number) => slotsOf(x, 0, from, to - from);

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
      if (count > 0) tokens.append([q, k, v].map((part) => slotsOf(part, i, 0, count)));
      const [from, to] = [means.length * size, tokens.length - (tokens.length % size)];
      if (to > from) means.append(tokens.stores.slice(1).map((store) => blockMeans(between(store, from, to), size)));
    });
    return { tokens, means, count };
  });
}

/** `mergeAttended` in a quarter of the calls. It needs every query to have an exact key, as all but padding do. */
function blend([exact, coarse]: Attended[]): tf.Tensor {
  const share = tf.expandDims(tf.sigmoid(tf.sub(coarse.lse, exact.lse)), 3);
  return tf.add(exact.out, tf.mul(tf.sub(coarse.out, exact.out), share));
}

/** [1, heads, count, headDim] */
function attendStep({ tokens, means, count }: Step, settings: MRASettings): tf.Tensor {
  const [{ size }] = settings.scales;
  const [q, k, v] = tokens.stores;
  const { length } = tokens;
  const first = length - count;
  const row = Math.floor(first / size);
  // Queries that span blocks must start where a block does.
  const within = length <= (row + 1) * size;
  const from = within ? first : row * size;
  // Before the first block fills there are no means, and no run lists any.
  const [keyMeans, valueMeans] = means.length > 0 ? means.stores : [k, v];
  const choose = () => {
    const { fine, coarse } = chooseRuns(leadersOf(between(q, row * size, length), size), row, keyMeans, settings, {});
    return [fine, coarse];
  };
  // A row's first query chooses for all of it.
  const [fine, coarse] = within ? tokens.recall('runs', row, choose) : choose();
  const positions = new Int32Array(length - from).map((_, i) => from + i);
  const queries = { q: between(q, from, length), queryPositions: tf.tensor2d(positions, [1, length - from], 'int32') };
  const stored = { tokens: { k, v }, means: { k: keyMeans, v: valueMeans } };
  const out = attendRuns(queries, stored, { fine, coarse }, settings, {}, blend);
  return between(out, first - from, length - from);
}

/** The outputs of this pass's queries, shaped like `q`. */
export function decode(q: tf.Tensor4D, steps: Step[], settings: MRASettings): tf.Tensor4D {
  const [, heads, length, dim] = q.shape;
  const outputs = steps.map((step) =>
    tf.tidy(() => (step.count > 0 ? resized(attendStep(step, settings), length) : tf.fill([1, heads, length, dim], 0))),
  );
  return (outputs.length === 1 ? outputs[0] : tf.concat(outputs)) as tf.Tensor4D;
}
