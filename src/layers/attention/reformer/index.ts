/**
 * Reformer's attention (Kitaev et al., "Reformer: The Efficient Transformer", 2020).
 *
 * A token's key is its query scaled to length 1, so tokens that would attend to each other point the same way and tend
 * to share a bucket under an angular hash. Each round hashes, sorts by bucket and attends within neighbouring chunks,
 * and the rounds merge into one softmax over all the keys that they found. Time grows as length · rounds · chunkSize.
 * The paper's other two parts are ../reversible.ts and ../chunked.ts.
 *
 * Departures from the paper:
 * - By default chunks are cut inside each bucket. Cut across the sorted sequence, they move with later tokens.
 * - The number of buckets is an option. Derived from the length, it would make outputs depend on what follows.
 * - Scores are not divided by √headDim. The authors' code cancels that by scaling keys to length √headDim.
 * - A token's own key is hidden, not penalised by 10⁵. It takes its own value if no round finds it another.
 * - A bidirectional query also sees the chunk after its own.
 */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import { normalise } from '../../../ops/feed-forward';
import {
  type Directions,
  drawHashes,
  hash,
  hashRounds,
  type Projections,
  projectionsOf,
} from '../../../ops/reformer/hash';
import { attendGathered, attendOthers, attendSorted, type Queries, type SharedKeys } from '../../../ops/reformer/lsh';
import type { Parameters } from '../../parameters';
import { Linear } from '../../parts';
import type { Heads, Pass } from '../../pass';
import { keysOf } from '../multi-head';
import { projectHeads } from '../project-heads';
import { type SortedSlots, sortedSlots } from '../sorted-slots';
import { isPrefill } from '../sparse';
import { type Attention, defineAttention, type Host } from '../types';
import { decode } from './decode';
import { leakingOption, type ReformerSettings, reformerEntries, reformerSettings } from './options';

/** [batch, some, ...rest] to [batch · heads, 1, ...rest], where consecutive heads share one of the `some`. */
function fold(x: tf.Tensor, heads: number): tf.Tensor {
  const [batch, some, ...rest] = x.shape;
  const all = some === heads ? x : tf.tile(tf.reshape(x, [batch * some, -1]), [1, heads / some]);
  return tf.reshape(all, [batch * heads, 1, ...rest]);
}

class Reformer implements Attention {
  private readonly query: Linear;
  private readonly value: Linear;
  private readonly output: Linear;
  /** The hashes outside training, which are fixed so that a model always gives the same answer. */
  private readonly hashes: Directions[][];
  private readonly projections: Projections;

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    private readonly settings: ReformerSettings,
  ) {
    const { dim, heads, keyHeads, headDim, bias } = host;
    this.query = new Linear(parameters.scope('query'), dim, heads * headDim, { bias });
    this.value = new Linear(parameters.scope('value'), dim, keyHeads * headDim, { bias });
    this.output = new Linear(parameters.scope('output'), heads * headDim, dim, { bias: host.outputBias });
    this.hashes = drawHashes(parameters.seed, settings.evaluationRounds, settings.buckets, headDim);
    this.projections = projectionsOf(this.hashes);
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    if (pass.hooks?.attend) {
      throw new Error(
        'reformer attention chooses its own keys, so a context policy cannot choose them for it. Use dense attention with that policy.',
      );
    }
    const { heads, keyHeads, headDim, frequencies, layer } = this.host;
    const { layout } = pass;
    const mixed = tf.tidy(() => {
      const [turned, values] = projectHeads(x, pass, [
        { linear: this.query, heads, frequencies },
        { linear: this.value, heads: keyHeads },
      ]);
      const sorted = sortedSlots(pass, layer, !this.settings.dense && !isPrefill(pass));
      const q = sorted ? turned : (fold(turned, heads) as tf.Tensor4D);
      const gain = tf.fill([headDim], headDim ** -0.5);
      const unit = normalise(tf.reshape(q, [-1, headDim]), gain, undefined, { epsilon: 1e-8, center: false });
      const k = tf.reshape<tf.Rank.R4>(unit, q.shape);
      if (sorted) return layout.merge(this.step({ q, k, v: values }, sorted, pass));
      const [v, positions] = [values, tf.expandDims(layout.positions, 1)].map((part) => fold(part, heads));
      const out = this.attend({ q, own: v, positions }, { k, v, positions }, pass);
      return layout.merge(tf.reshape(out, turned.shape));
    });
    return this.output.forward(mixed, pass);
  }

  /** Hashes every round at once, and leaves the heads unfolded: for a few tokens, the number of calls sets the time. */
  private step({ q, k, v }: Heads, sorted: SortedSlots, pass: Pass): tf.Tensor4D {
    const { heads, keyHeads, layer } = this.host;
    const ids = tf.cast(hashRounds(k, this.projections), 'float32');
    const own = keyHeads === heads ? v : tf.reshape(fold(v, heads), q.shape);
    const keys = keysOf(layer, k, tf.concat([own, ids], 3) as tf.Tensor4D, pass, true);
    return decode(q, keys, ids.dataSync(), sorted, this.settings, pass);
  }

  private attend(queries: Queries, keys: SharedKeys, pass: Pass): tf.Tensor {
    const { random, window } = pass;
    const { causal, dropout, headDim } = this.host;
    const ids = this.settings.dense ? [] : this.bucketsOf(keys.k, pass);
    const settings = {
      ...this.settings,
      causal,
      window: Number.isFinite(window) ? window : undefined,
      ...(random && { dropout, seed: random.bits() }),
    };
    const cached = this.remember(keys, ids, pass);
    if (this.settings.dense) return attendOthers(queries, cached ?? keys, settings);
    if (!cached || isPrefill(pass)) return attendSorted(queries, keys, ids, settings);
    const channels = (x: tf.Tensor, from: number, count: number) => tf.slice(x, [0, 0, 0, from], [-1, -1, -1, count]);
    const cachedIds = withoutGradient(() =>
      ids.map((_, round) =>
        tf.cast(tf.reshape(channels(cached.v, headDim + round, 1), cached.positions.shape), 'int32'),
      ),
    );
    const own = withIds(keys.v, ids);
    return channels(attendGathered({ ...queries, own }, cached, cachedIds, settings), 0, headDim);
  }

  /** Each round's bucket ids. Training draws new hashes at every step. */
  private bucketsOf(k: tf.Tensor, { random, decide = (choose) => choose() }: Pass): tf.Tensor[] {
    const { rounds, buckets } = this.settings;
    const hashes = random ? drawHashes(random.bits(), rounds, buckets, this.host.headDim) : this.hashes;
    return hashes.map((factors) => decide(() => hash(k, factors)));
  }

  /** Adds the new tokens to the cache, if there is one, and gives all that it holds. */
  private remember({ k, v }: SharedKeys, ids: tf.Tensor[], { cache, layout }: Pass): SharedKeys | undefined {
    if (!cache) return undefined;
    const { heads, layer } = this.host;
    const unfold = (x: tf.Tensor) => tf.reshape<tf.Rank.R4>(x, [layout.batch, heads, layout.length, -1]);
    const all = cache.append(layer, unfold(k), unfold(withIds(v, ids)), layout, true);
    return { k: fold(all.k, heads), v: fold(all.v, heads), positions: fold(all.positions, heads) };
  }
}

/**
 * Bucket ids are cached as further channels of the values, so they follow them when a cache is forked or trimmed.
 * That cache must be exact: float16 would round an id above 2,048.
 */
function withIds(v: tf.Tensor, ids: readonly tf.Tensor[]): tf.Tensor {
  return tf.concat([v, ...ids.map((round) => tf.expandDims(tf.cast(round, 'float32'), 3))], 3);
}

export const reformer = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: reformerEntries,
  leak: leakingOption,
  create: (parameters, host, options) => new Reformer(parameters, host, reformerSettings(options, host.headDim)),
});
