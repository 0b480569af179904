/** The paper's planted model: four keys near each axis, and the rest near 0. */
import * as tf from '@tensorflow/tfjs';
import { attention } from '../../src';
import { parseOptions } from '../../src/data/options';
import { deriveSeed, Random } from '../../src/data/random';
import { prescoringMechanism } from '../../src/layers/attention/prescoring';
import { cluster, euclidean } from '../../src/layers/attention/prescoring/clustering';
import { drawing } from '../../src/layers/attention/prescoring/indices';
import {
  type PrescoringOptions,
  prescoringEntries,
  prescoringSettings,
} from '../../src/layers/attention/prescoring/options';
import { keepBest, scoreClusters, scoreKeys } from '../../src/layers/attention/prescoring/scores';
import { Layout } from '../../src/layers/layout';

export type Options = Omit<PrescoringOptions, 'type'>;

const perAxis = 4;
const [signalNoise, backgroundNoise] = [0.025, 0.0044];
/** A query scores the keys of its own axis this highly, which gives them nearly all of its attention. */
const sharpness = 12;

const settingsOf = (options: Options, headDim: number, causal = false) =>
  prescoringSettings(parseOptions('experiment', prescoringEntries, options), { headDim, causal });

/** One draw. It holds tensors: make it inside `tf.tidy`. */
export class Planted {
  /** The planted keys' places, axis by axis, and then those of the others */
  private readonly places: Int32Array;
  /** Each [1, 1, n, dim] */
  private readonly q: tf.Tensor4D;
  private readonly k: tf.Tensor4D;
  private readonly v: tf.Tensor4D;
  private readonly exact = new Map<boolean, tf.Tensor>();

  /** @param normalised Scales every key to length 1, the background too, as the paper's model does. */
  constructor(
    private readonly n: number,
    private readonly dim: number,
    private readonly seed: number,
    normalised = false,
  ) {
    const random = new Random(deriveSeed(seed, 'planted'));
    this.places = random.permutation(n);
    const [q, k] = [new Float32Array(n * dim), new Float32Array(n * dim)];
    for (const [i, place] of this.places.entries()) {
      const planted = i < perAxis * dim;
      for (let d = 0; d < dim; d++) k[place * dim + d] = (planted ? signalNoise : backgroundNoise) * random.normal();
      if (planted) k[place * dim + Math.floor(i / perAxis)] += 1;
      q[place * dim + random.below(dim)] = sharpness * Math.sqrt(dim);
    }
    const head = (values: Float32Array) => tf.tensor4d(values, [1, 1, n, dim]);
    this.q = head(q);
    this.k = normalised ? tf.div(head(k), tf.norm(head(k), 2, 3, true)) : head(k);
    this.v = head(q.map(() => random.normal()));
  }

  /** The share of the planted keys among as many kept ones. `fromTruth` starts a centre in each true cluster. */
  recall(options: Options, fromTruth = false): number {
    const { n, dim, places } = this;
    const settings = settingsOf(options, dim);
    return tf.tidy(() => {
      const points = { x: tf.reshape(this.k, [1, n, dim]), real: tf.ones([1, n]) };
      const draw = drawing(this.seed, 1, 1, ['all']);
      const truth = tf.tensor2d(
        [Array.from({ length: dim + 1 }, (_, axis) => places[axis * perAxis])],
        undefined,
        'int32',
      );
      const scores = fromTruth
        ? scoreClusters(cluster(points, euclidean(points), truth, settings.iterations), points.real, settings, draw)
        : scoreKeys(points, settings, draw);
      const kept = keepBest(scores, points.real, perAxis * dim, draw).dataSync();
      return places.subarray(0, perAxis * dim).reduce((sum, place) => sum + kept[place], 0) / (perAxis * dim);
    });
  }

  /** ‖output − dense‖ / ‖dense‖ */
  error(options: Options, causal = false): number {
    const { n, dim, q, k, v } = this;
    const exact = this.exact.get(causal) ?? attention(q, k, v, { causal });
    this.exact.set(causal, exact);
    const host = {
      layer: 0,
      dim,
      heads: 1,
      keyHeads: 1,
      headDim: dim,
      causal,
      dropout: 0,
      bias: false,
      outputBias: false,
    };
    return tf.tidy(() => {
      const layout = Layout.packed([n]);
      const keys = { k, v, positions: tf.reshape<tf.Rank.R3>(layout.positions, [1, 1, n]) };
      const out = prescoringMechanism(host, settingsOf(options, dim, causal), this.seed)(q, keys, { layout });
      return tf.div(tf.norm(tf.sub(out, exact)), tf.norm(exact)).dataSync()[0];
    });
  }
}
