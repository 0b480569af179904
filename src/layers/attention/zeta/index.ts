/**
 * ZETA (Zeng et al., "ZETA: Leveraging Z-order Curves for Efficient Top-k Attention", 2025).
 *
 * Queries and keys have only a few channels, so a Z-order curve can lay them on one line and keep most near points
 * near. Each query takes the keys around its place on that line, and one token that holds the mean of its history, and
 * weighs them by a Cauchy kernel of their distance. Time grows as length · (log length + neighbours + chunkSize).
 *
 * Departures from the paper:
 * - Chunks are cut by position. Algorithm 1 cuts the sorted list, whose chunks would hold later tokens.
 * - By default a query also sees its own chunk. In the paper it cannot see even the token before it.
 * - The paper leaves quantisation open. A fixed tanh grid cannot leak later tokens, as a fitted range would.
 * - The mean token covers the whole history (section 3.4), not one block (appendix D).
 * - `curves` searches several shifted curves, where the paper has one.
 * - With rotary positions, a few turned channels join the distance but not the search.
 */

import { withoutGradient } from '../../../kernels/autodiff';
import { FlatIndices } from '../../../kernels/definitions/selection';
import * as tf from '../../../kernels/tf';
import { activate, normalise } from '../../../ops/feed-forward';
import { gatherRows, scatterRows, writeSlots } from '../../../ops/rows';
import { cauchyAttention, runningMean } from '../../../ops/zeta/cauchy';
import { curveCodes, nearestOnCurves } from '../../../ops/zeta/curves';
import { type SortedKeys, sortKeys } from '../../../ops/zeta/z-order';
import { sequenceStates, slotsOf } from '../../by-sequence';
import { Layout } from '../../layout';
import type { Parameters } from '../../parameters';
import { Linear } from '../../parts';
import type { Pass } from '../../pass';
import { projectHeads } from '../project-heads';
import { type Attention, defineAttention, type Host } from '../types';
import { History } from './cache';
import { type ZETASettings, zetaEntries, zetaSettings } from './options';

/** Scales each point of x [..., dim] to length 1. */
function unit(x: tf.Tensor): tf.Tensor {
  const dim = x.shape[x.rank - 1];
  const gain = tf.fill([dim], dim ** -0.5);
  return tf.reshape(normalise(tf.reshape(x, [-1, dim]), gain, undefined, { epsilon: 1e-8, center: false }), x.shape);
}

/** The paper's f_q or f_k: from tokens to points [batch, heads, length, keyDim], followed by any turned channels. */
class Points {
  private readonly hidden?: Linear;
  private readonly searched: Linear;
  private readonly turned?: Linear;

  constructor(
    parameters: Parameters,
    { dim, bias }: Host,
    { keyDim, projection }: ZETASettings,
    private readonly heads: number,
    private readonly frequencies?: Float32Array,
  ) {
    if (projection === 'mlp') this.hidden = new Linear(parameters.scope('hidden'), dim, dim, { bias });
    this.searched = new Linear(parameters, dim, heads * keyDim, { bias });
    if (frequencies)
      this.turned = new Linear(parameters.scope('rotary'), dim, heads * 2 * frequencies.length, { bias });
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor {
    const { heads, searched, turned, frequencies } = this;
    const features = this.hidden ? activate(this.hidden.forward(x, pass), 'gelu') : x;
    const parts = [{ linear: searched, heads }, ...(turned ? [{ linear: turned, heads, frequencies }] : [])];
    const points = projectHeads(features, pass, parts);
    return turned ? tf.concat(points, 3) : points[0];
  }
}

/** Evenly spaced among the faster half of the host's frequencies: the slower ones hardly turn within a chunk. */
function fewFrequencies(all: Float32Array, pairs: number): Float32Array {
  return Float32Array.from({ length: pairs }, (_, i) => all[Math.floor((i * all.length) / (2 * pairs))]);
}

/** What queries at consecutive positions can draw on. Keys and values are stored at their positions. */
interface Context {
  k: tf.Tensor;
  v: tf.Tensor;
  /** The position of the first query. */
  first: number;
  /** int32 [batch] */
  lengths: tf.Tensor;
  /** The mean key and the mean value. */
  means(): tf.Tensor[];
  /** A sorted list that holds the first `count` keys. */
  sorted(count: number): SortedKeys;
}

class ZETA implements Attention {
  private readonly query: Points;
  private readonly key: Points;
  private readonly value: Linear;
  private readonly output: Linear;
  /** γ² = sigmoid(θ) */
  private readonly theta?: tf.Variable;
  private readonly frequencies?: Float32Array;

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    private readonly settings: ZETASettings,
  ) {
    const { dim, heads, keyHeads, headDim, bias } = host;
    const frequencies = host.frequencies && fewFrequencies(host.frequencies, settings.rotaryPairs);
    this.frequencies = frequencies;
    this.query = new Points(parameters.scope('lowQuery'), host, settings, heads, frequencies);
    this.key = new Points(parameters.scope('lowKey'), host, settings, keyHeads, frequencies);
    this.value = new Linear(parameters.scope('value'), dim, keyHeads * headDim, { bias });
    this.output = new Linear(parameters.scope('output'), heads * headDim, dim, { bias: host.outputBias });
    if (settings.scoring === 'cauchy') this.theta = parameters.add('theta', [1], { fill: 0 });
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    if (Number.isFinite(pass.window) || pass.hooks?.attend) {
      throw new Error(
        'zeta attention chooses its own keys, so a window or a context policy cannot choose them for it. Swap it for dense with withAttention.',
      );
    }
    const { batch, length, positions, packing } = pass.layout;
    if (packing) {
      const lengths = packing.offsets.subarray(1).map((end, i) => end - packing.offsets[i]);
      return this.mix(x, pass, lengths);
    }
    // A mask may leave gaps anywhere. Moving real tokens to the front makes chunks count from the first of them.
    const [rows, lengths] = withoutGradient(() => [
      tf.reshape(FlatIndices.run({ ids: positions }, { n: length }), [-1]),
      tf.cast(tf.add(tf.max(tf.cast(positions, 'float32'), 1), 1), 'int32'),
    ]);
    const compact = { ...pass, layout: Layout.padded(batch, length) };
    return gatherRows(this.mix(scatterRows(x, rows, batch * length), compact, lengths), rows);
  }

  private mix(x: tf.Tensor2D, pass: Pass, lengths: Int32Array | tf.Tensor): tf.Tensor2D {
    const { layout, cache } = pass;
    // Made here, the angles serve both queries and keys.
    if (this.frequencies) layout.angles(this.frequencies);
    const [q, k] = [this.query, this.key].map((points) => tf.tidy(() => this.onScale(points.forward(x, pass))));
    const [v] = projectHeads(x, pass, [{ linear: this.value, heads: this.host.keyHeads }]);
    let mixed: tf.Tensor4D;
    if (lengths instanceof tf.Tensor) {
      if (cache) throw new Error('A cache needs a packed layout, whose positions are known on the host.');
      mixed = this.attend(q, this.whole(k, v, lengths), pass);
    } else if (cache) {
      const histories = sequenceStates(cache, this.host.layer, lengths.length, () => new History());
      mixed = this.decode([q, k, v], histories, lengths, pass);
    } else {
      mixed = this.attend(q, this.whole(k, v, tf.tensor1d(lengths, 'int32')), pass);
    }
    return this.output.forward(layout.merge(mixed), pass);
  }

  private onScale(points: tf.Tensor): tf.Tensor {
    return this.settings.scoring === 'normalised-dot' ? unit(points) : points;
  }

  /** Sections 3.2.2 to 3.4: search, add the mean token, and weigh. */
  private attend(q: tf.Tensor, context: Context, { random }: Pass): tf.Tensor4D {
    const { keyDim, curves, neighbours, chunkSize, currentChunk, meanToken, scoring, dense } = this.settings;
    const { causal, dropout } = this.host;
    const { k, v, first, lengths } = context;
    const [[, , queries, width], [, , keys]] = [q.shape, k.shape];
    const last = first + queries - 1;
    const searchable = causal ? last - (last % chunkSize) : keys;
    return tf.tidy(() => {
      const search = { first, chunkSize, causal, neighbours, keyDim, curves };
      const indices =
        !dense && searchable > 0 ? nearestOnCurves(context.sorted(searchable), q, lengths, search) : undefined;
      const [meanK, meanV] = meanToken ? context.means() : [];
      const scored = {
        q: scoring === 'dot' ? tf.mul(q, width ** -0.5) : q,
        meanK: meanK && this.onScale(meanK),
        gammaSquared: this.theta ? tf.sigmoid(this.theta) : tf.zeros([1]),
      };
      const ownChunk = currentChunk ? chunkSize : 0;
      return cauchyAttention(
        { ...scored, k, v, meanV, indices, lengths },
        {
          first,
          causal,
          chunkSize: dense ? keys : ownChunk,
          score: scoring === 'normalised-dot' ? 'dot' : scoring,
          rate: random ? dropout : 0,
          seed: random?.bits() ?? 0,
        },
      );
    });
  }

  private whole(k: tf.Tensor, v: tf.Tensor, lengths: tf.Tensor): Context {
    const [batch, , length] = k.shape;
    const means = () => {
      if (this.host.causal) return [k, v].map(runningMean);
      const shares = withoutGradient(() => {
        const counts = tf.reshape(tf.cast(lengths, 'float32'), [batch, 1, 1, 1]);
        const real = tf.less(tf.reshape(tf.range(0, length), [length, 1]), counts);
        return tf.div(tf.cast(real, 'float32'), tf.maximum(counts, 1));
      });
      return [k, v].map((part) => tf.sum(tf.mul(part, shares), 2, true));
    };
    return { k, v, first: 0, lengths, means, sorted: () => sortKeys(curveCodes(k, this.host.keyHeads, this.settings)) };
  }

  private decode(heads: tf.Tensor[], histories: History[], counts: Int32Array, pass: Pass): tf.Tensor4D {
    const shape = [1, this.host.heads, pass.layout.length, this.host.headDim];
    const outputs = histories.map((history, i) =>
      tf.tidy(() => {
        if (counts[i] === 0) return tf.fill(shape, 0);
        const [q, ...added] = heads.map((part) => slotsOf(part, i, 0, counts[i]));
        const first = history.length;
        const means = history.append(added);
        const [k, v] = history.stores;
        const sorted = (count: number) => history.sorted(count, this.settings);
        const lengths = tf.tensor1d([history.length], 'int32');
        const out = this.attend(q, { k, v, first, lengths, means: () => means, sorted }, pass);
        return counts[i] === shape[2] ? out : writeSlots(tf.fill(shape, 0), out, 0);
      }),
    );
    return (outputs.length === 1 ? outputs[0] : tf.concat(outputs)) as tf.Tensor4D;
  }
}

export const zeta = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: zetaEntries,
  long: { curves: 4, neighbours: 4 },
  create: (parameters, host, options) => new ZETA(parameters, host, zetaSettings(options)),
});
