/**
 * AnchorAttention ("AnchorAttention: Difference-Aware Sparse Attention with Stripe Granularity").
 *
 * A query's largest logit nearly always lies in the first block or near the query, so attention over those gives a
 * yardstick, the anchor. Each block's mean query then scores every other key, and a group of blocks keeps the single
 * keys that come within a threshold of the anchor. Nothing is sorted. The search costs 1 / blockSize of dense
 * attention's scores.
 *
 * Departures from the paper:
 * - Without `lookahead`, the previous group's queries and anchors choose.
 * - The anchor is the mean row maximum, as in Eq. 2. Algorithm 2 pools the value accumulator instead.
 * - The two passes cover separate keys. As printed, both cover the block before the group.
 * - A bidirectional layer's window and search reach both ways.
 */
import * as tf from '../../../kernels/tf';
import { attendWithPeaks } from '../../../ops/anchor';
import { groupScores, runsAbove } from '../../../ops/group-scores';
import { sparseAttention } from '../sparse';
import { type Aligned, isPositive } from '../sparse/aligned';
import { blockCounts, groupsAfter, hiding, lagged, poolBlocks, runsOf } from '../sparse/blocks';
import { keepBest, keepMass } from '../sparse/keep';
import { lookaheadLeak, requireLookahead } from '../sparse/options';
import type { Selector } from '../sparse/selector';
import { defineAttention, type Host } from '../types';
import { type AnchorSettings, anchorEntries, anchorForPrompt, anchorSettings } from './options';

/** [groups, 1] each: where a group's window begins and ends. The first block lies before every window. */
function windows(length: number, causal: boolean, { blockSize, step }: AnchorSettings) {
  const size = blockSize * step;
  const first = tf.expandDims(tf.range(0, length, size), 1);
  return { from: tf.maximum(tf.sub(first, blockSize), blockSize), to: tf.add(first, causal ? size : size + blockSize) };
}

/** Algorithm 1: attention over the first block and the group's window. */
export function anchorPass({ q, k, v, positions }: Aligned, causal: boolean, settings: AnchorSettings) {
  const { blockSize, step } = settings;
  const { from, to } = windows(q.shape[2], causal, settings);
  const starts = tf.concat([tf.fill(from.shape, 0), from], 1);
  const lengths = tf.concat([tf.fill(from.shape, blockSize), tf.sub(to, from)], 1);
  const runs = runsOf(tf.add(starts, tf.fill([q.shape[0], 1, 1, 1], 0)), lengths);
  const mostKeys = (step + (causal ? 2 : 3)) * blockSize;
  // A padded query stands in for the first token, so that its peak is finite.
  const places = {
    queryPositions: tf.maximum(positions, tf.scalar(0, 'int32')),
    keyPositions: tf.expandDims(positions, 1),
  };
  const inputs = { q, k, v, runs, ...places };
  return { runs, mostKeys, ...attendWithPeaks(inputs, { causal, groupSize: blockSize * step, mostKeys }) };
}

/** Eq. 2, [batch, heads, groups, length / unit]: the most that any of a group's blocks scores a key above its anchor. */
function margins(
  tokens: Aligned,
  peaks: tf.Tensor,
  unit: number,
  causal: boolean,
  settings: AnchorSettings,
): tf.Tensor {
  const { blockSize, step, lookahead, anchored } = settings;
  const { q, k, real } = tokens;
  const [batch, heads, length] = q.shape;
  const counted = tf.mul(tf.maximum(peaks, -1e29), tf.reshape(tf.mul(real, anchored ? 1 : 0), [batch, 1, length]));
  const anchors = poolBlocks(tf.expandDims(counted, 3), real, blockSize);
  const bias = tf.reshape(tf.sub(hiding(isPositive(blockCounts(real, blockSize))), anchors), [batch, heads, -1]);
  const inputs = { q: poolBlocks(q, real, blockSize), k: unit === 1 ? k : poolBlocks(k, real, unit), bias };
  const advance = (blockSize * step) / unit;
  const reach = causal ? { reach: lookahead ? 0 : advance, advance } : {};
  const scores = groupScores(inputs, { size: step, soft: false, ...reach });
  return causal && !lookahead ? lagged(scores) : scores;
}

/** [groups, length / unit], or [batch, 1, ...] if bidirectional: the real keys that the anchor pass has not seen. */
function unseen({ q, real }: Aligned, unit: number, causal: boolean, settings: AnchorSettings): tf.Tensor {
  const [batch, , length] = q.shape;
  const { from, to } = windows(length, causal, settings);
  const keys = tf.range(0, length, unit);
  const before = tf.mul(isPositive(tf.sub(from, keys)), isPositive(tf.sub(keys, settings.blockSize - 1)));
  if (causal) return before;
  const filled = tf.reshape(isPositive(blockCounts(real, unit)), [batch, 1, 1, -1]);
  return tf.mul(tf.add(before, isPositive(tf.sub(tf.add(keys, 1), to))), filled);
}

/** Algorithm 2's threshold, or one of the rules of Figure 4. A key passes where the result is not negative. */
function slack(scores: tf.Tensor, barred: tf.Tensor, unit: number, settings: AnchorSettings): tf.Tensor {
  const { threshold, topKeys, topMass } = settings;
  if (topKeys !== undefined) return hiding(keepBest(tf.add(scores, barred), Math.ceil(topKeys / unit)));
  if (topMass !== undefined) return hiding(keepMass(tf.add(scores, barred), topMass));
  return tf.add(scores, threshold);
}

export function anchorSelector(host: Host, settings: AnchorSettings): Selector {
  const { blockSize, step, lookahead, denseTail } = settings;
  const { causal } = host;
  const [groupSize, unit] = [blockSize * step, settings.granularity === 'block' ? blockSize : 1];
  if (denseTail) requireLookahead('anchor', 'denseTail', host, settings);
  return {
    groupSize,
    lookahead,
    select(tokens) {
      const { peaks, ...attended } = anchorPass(tokens, causal, settings);
      const barred = hiding(unseen(tokens, unit, causal, settings));
      let passing = slack(margins(tokens, peaks, unit, causal, settings), barred, unit, settings);
      if (denseTail)
        passing = tf.maximum(
          passing,
          hiding(groupsAfter(tf.sub(tokens.lengths, 1), tokens.q.shape[2] / groupSize, groupSize)),
        );
      // Algorithm 3 is left to the scaffold, which joins these stripes to the anchor pass.
      return { runs: runsAbove(tf.add(passing, barred), 0, unit), attended };
    },
  };
}

export const anchor = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: anchorEntries,
  prefills: true,
  leak: lookaheadLeak,
  create: (parameters, host, options) =>
    sparseAttention(parameters, host, anchorSelector(host, anchorSettings(options)), (length) =>
      anchorSelector(host, anchorForPrompt(length)),
    ),
});
