/** How VCC ranks the segments of one level (section 3.3). */

import { deriveSeed, Random } from '../../data/random';
import { withoutGradient } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import { attend } from '../../ops/attention';
import { rotate } from '../../ops/rotary';
import { takeAlong, topK } from '../../ops/selection';
import { MultiHead } from '../attention/multi-head';
import type { Block } from '../block';
import { Layout } from '../layout';
import { column, type Level } from './levels';
import type { VCCConfig } from './options';
import type { Visit } from './tree';

/** What VCC needs to know of its model. */
export interface VCCHost {
  heads: number;
  keyHeads: number;
  normPlacement: 'pre' | 'post';
  seed: number;
  /** One frequency per pair of channels, if positions are rotary. */
  frequencies?: Float32Array;
}

/** Hides a key. Masking by position would give a sequence without segments an infinite log-sum-exp. */
const hidden = -1e4;

/** Ranks segments for one block, whose own norm and projections score them. Make it inside `tf.tidy`. */
export class Selector {
  private queries?: tf.Tensor;

  /** @param random Present in training only. */
  constructor(
    private readonly config: VCCConfig,
    private readonly host: VCCHost,
    private readonly block: Block,
    private readonly vips: { states: tf.Tensor2D; layout: Layout; counts: readonly number[] },
    private readonly random?: Random,
  ) {}

  /**
   * `order` is int32 [batch, width]: the slots, best first and empty ones last. `gates` is [slots, 1] in that order:
   * zeros with the gradient of each slot's score.
   */
  rank(level: Level, { nodes, states }: Visit): { order: tf.Tensor; gates: tf.Tensor } {
    const { selection, explore, gate } = this.config;
    const { random } = this;
    const { width, choosing } = level;
    const shape = [choosing.length, width];
    const empty = tf.reshape(tf.relu(tf.neg(tf.cast(nodes, 'float32'))), shape);
    const scores =
      selection === 'guided' && choosing.includes(true) ? this.scores(level, nodes, states, empty) : undefined;

    // Lots outweigh scores, which are at most 1. At inference they are fixed, and the same whatever the batch.
    const lots = new Float32Array(empty.size);
    for (let sequence = 0; sequence < choosing.length; sequence++) {
      if (selection === 'guided' && !(random && random.uniform() < explore)) continue;
      const stream = random ?? new Random(deriveSeed(this.host.seed, 'segments', this.block.layer));
      for (let slot = 0; slot < width; slot++) lots[sequence * width + slot] = 2 ** 20 * stream.uniform();
    }
    const order = withoutGradient(() => {
      const merit = tf.sub(tf.tensor(lots, shape), tf.mul(empty, 2 ** 21));
      return topK(scores ? tf.add(merit, scores) : merit, width);
    });
    if (!(scores && gate && random)) return { order, gates: tf.fill([empty.size, 1], 0) };
    const fixed = withoutGradient(() => tf.clone(scores));
    return { order, gates: tf.reshape(takeAlong(tf.sub(scores, fixed), order), [-1, 1]) };
  }

  /**
   * [batch, width]: each slot's share of the VIP tokens' attention, averaged over them and over heads, or zeros for a
   * sequence with no choice to make. A column of a softmax sums to exp(lse) of the transposed attention with each row's
   * own -lse as its bias, which is differentiable and never builds the map.
   */
  private scores(level: Level, nodes: tf.Tensor, states: tf.Tensor, empty: tf.Tensor): tf.Tensor {
    const { heads, keyHeads } = this.host;
    const { counts, layout } = this.vips;
    const { batch, length } = layout;
    const voters = (heads / keyHeads) * length;
    this.queries ??= tf.reshape(this.project('query', this.vips.states, layout), [batch, keyHeads, voters, -1]);
    const slots = Layout.padded(batch, level.width).moved(takeAlong(level.positions, nodes));
    const keys = this.project('key', states as tf.Tensor2D, slots);

    const lse = (q: tf.Tensor, k: tf.Tensor, bias: tf.Tensor) =>
      attend({ q, k, v: tf.fill([...bias.shape, 1], 0), bias }, {}).lse;
    const noSegment = tf.tile(tf.reshape(tf.mul(empty, hidden), [batch, 1, -1]), [1, keyHeads, 1]);
    const noVoter = new Float32Array(batch * voters).map((_, i) =>
      i % length < counts[Math.floor(i / voters)] ? 0 : hidden,
    );
    const rows = lse(this.queries, keys, noSegment);
    const columns = lse(keys, this.queries, tf.sub(tf.tensor(noVoter, [batch, 1, voters]), rows));
    const votes = column(counts.map((count, i) => (level.choosing[i] ? 1 / (heads * count) : 0)));
    return tf.mul(tf.sum(tf.exp(tf.add(columns, noSegment)), 1), votes);
  }

  private project(part: 'query' | 'key', x: tf.Tensor2D, layout: Layout): tf.Tensor {
    const { attention, attentionNorm } = this.block;
    if (!(attention instanceof MultiHead)) throw new Error('VCC needs dense attention in its compressed layers.');
    const { frequencies } = attention.host;
    return tf.tidy(() => {
      const split = attention.headsOf(part, this.host.normPlacement === 'pre' ? attentionNorm.forward(x) : x, {
        layout,
      });
      return frequencies ? rotate(split, layout.angles(frequencies)) : split;
    });
  }
}
