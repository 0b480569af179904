/**
 * FlashPrefill ("FlashPrefill: Instantaneous Pattern Discovery and Thresholding for Ultra-Fast Long-Context
 * Prefilling").
 *
 * Every query scores each block's mean key, and a block of queries keeps the key blocks whose summed weight comes
 * within a factor of the best one's. Nothing is sorted, and a long tail of weak blocks drops out whole. Selection costs
 * 1 / blockSize of dense attention's scores.
 *
 * Departures from the paper:
 * - Without `lookahead`, the previous block's queries choose.
 * - Weights stay logarithms: the normalisation in Algorithm 1 cancels in the threshold.
 * - The paper leaves the causal mask open. As in the authors' code, only a block's last query scores that block.
 * - A bidirectional layer scores all blocks, and its window reaches both ways.
 */
import * as tf from '../../../kernels/tf';
import { attend } from '../../../ops/attention';
import { groupScores } from '../../../ops/group-scores';
import { takeAlong } from '../../../ops/selection';
import { sparseAttention } from '../sparse';
import { type Aligned, isPositive } from '../sparse/aligned';
import {
  blockCounts,
  blockDistances,
  forcedBlocks,
  groupsAfter,
  headScores,
  hidden,
  hiding,
  lagged,
  perQueryHead,
  poolBlocks,
  runsOfBlocks,
  visibleBlocks,
} from '../sparse/blocks';
import { keepBest, keepMass, keepNear } from '../sparse/keep';
import { lookaheadLeak, requireLookahead } from '../sparse/options';
import type { Selector } from '../sparse/selector';
import { defineAttention, type Host } from '../types';
import { type FlashPrefillSettings, flashPrefillEntries, flashPrefillForPrompt, flashPrefillSettings } from './options';

/** [batch, 1, blocks]: the position of each block's last real token, or of its first slot if it has none. */
function blockEnds({ q, real }: Aligned, size: number): tf.Tensor {
  const counts = tf.reshape(blockCounts(real, size), [q.shape[0], 1, -1]);
  return tf.add(tf.range(0, q.shape[2], size), tf.relu(tf.sub(counts, 1)));
}

/** [batch, heads, length]: the log of each query's softmax denominator over the mean keys that it scores. */
function denominators(tokens: Aligned, means: tf.Tensor, causal: boolean, settings: FlashPrefillSettings): tf.Tensor {
  const { blockSize: size, lookahead } = settings;
  const [batch, , length] = tokens.q.shape;
  const starts = tf.range(0, length, size);
  const filled = isPositive(tf.reshape(blockCounts(tokens.real, size), [batch, 1, -1]));
  const places = tf.sub(tf.mul(tf.add(lookahead ? blockEnds(tokens, size) : starts, 1), filled), 1);
  const inputs = {
    q: tokens.q,
    k: means,
    v: tf.fill([...means.shape.slice(0, 3), 1], 0),
    queryPositions: tf.tile(tf.expandDims(tf.range(0, length, 1, 'int32'), 0), [batch, 1]),
    // Every query sees the first block, so that no denominator is empty.
    keyPositions: tf.cast(tf.mul(places, isPositive(starts)), 'int32'),
  };
  return attend(inputs, { causal }).lse;
}

/** Algorithm 1, [batch, heads, blocks, blocks]: the log of the weight that each block of queries gives each key block. */
export function blockEnergies(tokens: Aligned, causal: boolean, settings: FlashPrefillSettings): tf.Tensor {
  const { blockSize: size, lookahead, scoring } = settings;
  const { q, k, real } = tokens;
  const [batch, heads, length, dim] = q.shape;
  const means = poolBlocks(k, real, size);
  if (scoring === 'pooled-both') return tf.mul(headScores(poolBlocks(q, real, size), means), dim ** -0.5);

  const padding = tf.tile(tf.reshape(hiding(real), [batch, 1, length]), [1, heads, 1]);
  const bias = scoring === 'query-softmax' ? tf.sub(padding, denominators(tokens, means, causal, settings)) : padding;
  const reach = causal ? { reach: lookahead ? 0 : 1, advance: 1 } : {};
  const energies = groupScores({ q, k: means, bias }, { size, soft: true, ...reach });
  if (!causal || !lookahead) return energies;

  const last = tf.cast(tf.tile(blockEnds(tokens, size), [1, heads, 1]), 'int32');
  const products = tf.sum(tf.mul(takeAlong(q, last), perQueryHead(means, heads)), 3);
  const own = tf.expandDims(tf.add(tf.mul(products, dim ** -0.5), takeAlong(bias, last)), 3);
  return tf.maximum(energies, tf.add(own, tf.mul(isPositive(tf.abs(blockDistances(length / size))), hidden)));
}

/** Algorithm 2, or one of the rules of Table 8. */
function keepStrong(energies: tf.Tensor, { threshold, topBlocks, topMass }: FlashPrefillSettings): tf.Tensor {
  if (topBlocks !== undefined) return keepBest(energies, topBlocks);
  if (topMass !== undefined) return keepMass(energies, topMass);
  return keepNear(energies, Math.min(-Math.log(threshold), -hidden));
}

export function flashPrefillSelector(host: Host, settings: FlashPrefillSettings): Selector {
  const { blockSize: size, lookahead, minBlocks, lastDenseBlocks } = settings;
  const leakFree = host.causal && !lookahead;
  if (lastDenseBlocks > 0) requireLookahead('flash-prefill', 'lastDenseBlocks', host, settings);
  return {
    groupSize: size,
    lookahead,
    select(tokens) {
      const blocks = tokens.q.shape[2] / size;
      const visible = visibleBlocks(tokens.real, size, host.causal);
      const own = blockEnergies(tokens, host.causal, settings);
      const energies = leakFree
        ? tf.add(lagged(own), hiding(isPositive(blockDistances(blocks))))
        : tf.add(own, hiding(visible));
      const masks = [keepStrong(energies, settings), forcedBlocks(blocks, settings)];
      if (minBlocks > 0) masks.push(keepBest(energies, minBlocks));
      if (lastDenseBlocks > 0)
        masks.push(groupsAfter(tf.sub(tokens.lengths, (lastDenseBlocks - 1) * size + 1), blocks, size));
      const kept = masks.reduce((a, b) => tf.maximum(a, b));
      return { runs: runsOfBlocks(tf.mul(kept, visible), size) };
    },
  };
}

export const flashPrefill = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: flashPrefillEntries,
  prefills: true,
  leak: lookaheadLeak,
  create: (parameters, host, options) =>
    sparseAttention(parameters, host, flashPrefillSelector(host, flashPrefillSettings(options)), (length) =>
      flashPrefillSelector(host, flashPrefillForPrompt(length)),
    ),
});
