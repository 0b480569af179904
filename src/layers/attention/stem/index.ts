/**
 * Stem ("Stem: Rethinking Causal Information Flow in Sparse Attention").
 *
 * Each block of queries keeps its best key blocks. They are ranked by a pooled score plus the size of their values,
 * since a large value moves the output more, and early queries get more of them than late ones. Selection costs
 * stride / blockSize² of dense attention's scores.
 *
 * Departures from the paper:
 * - Without `lookahead`, the previous block's queries choose, and budgets are laid out for a fixed length.
 * - The score keeps 1/√d, which Eq. 7 drops, and later blocks are hidden before ranking, which Algorithm 1 omits.
 * - A bidirectional layer ranks all blocks, with no decay.
 */
import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';
import { sparseAttention } from '../sparse';
import { type Aligned, isPositive } from '../sparse/aligned';
import { randomSelector, windowSelector } from '../sparse/baselines';
import {
  atLeast,
  blockDistances,
  forcedBlocks,
  headScores,
  hiding,
  lagged,
  perQueryHead,
  poolBlocks,
  runsOfBlocks,
  visibleBlocks,
} from '../sparse/blocks';
import { keepBest } from '../sparse/keep';
import { lookaheadLeak, requireLookahead } from '../sparse/options';
import type { Selector } from '../sparse/selector';
import { defineAttention, type Host } from '../types';
import { type StemSchedule, type StemSettings, stemEntries, stemForPrompt, stemSettings } from './options';

/** [batch, heads, blocks, stride · dim]: each block's mean token at each offset, or overall where it has none there. */
function stridedMeans(x: tf.Tensor4D, real: tf.Tensor, size: number, stride: number): tf.Tensor {
  const [batch, heads, , dim] = x.shape;
  const fold = (y: tf.Tensor, width: number) => tf.sum(tf.reshape(y, [-1, size / stride, stride * width]), 1);
  const sums = tf.reshape(fold(x, dim), [-1, stride, dim]);
  const counts = tf.reshape(tf.tile(tf.reshape(fold(real, 1), [batch, 1, -1]), [1, heads, 1]), [-1, stride, 1]);
  const overall = tf.div(tf.sum(sums, 1, true), tf.maximum(tf.sum(counts, 1, true), 1));
  const filled = tf.add(sums, tf.mul(overall, tf.sub(1, isPositive(counts))));
  return tf.reshape(tf.div(filled, tf.maximum(counts, 1)), [batch, heads, -1, stride * dim]);
}

/** Eq. 6, [batch, heads, blocks, blocks]: the mean score along a pair of blocks' strided anti-diagonals. */
export function antiDiagonalScores({ q, k, real }: Aligned, size: number, stride: number): tf.Tensor {
  const [, , , dim] = q.shape;
  const [queries, keys] = [q, k].map((x) => stridedMeans(x, real, size, stride));
  const mirror = Int32Array.from({ length: keys.size / dim }, (_, i) => i + stride - 1 - 2 * (i % stride));
  const mirrored = tf.reshape(gatherRows(tf.reshape(keys, [-1, dim]), mirror), keys.shape);
  return tf.div(headScores(queries, mirrored), stride * Math.sqrt(dim));
}

/** [batch, keyHeads, length / size, 1]: the logarithm of the largest norm among each `size` values. */
function logNorms(v: tf.Tensor, size: number): tf.Tensor {
  const largest = tf.max(tf.reshape(tf.sum(tf.square(v), 3), [-1, size]), 1);
  return tf.reshape(tf.mul(tf.log(tf.maximum(largest, 1e-12)), 0.5), [...v.shape.slice(0, 2), -1, 1]);
}

/** The value term of Eq. 7, for each block. */
export const clippedTerm = (v: tf.Tensor, size: number): tf.Tensor => tf.relu(logNorms(v, size));

/** The authors' code's form: standardised over the whole sequence before it is clipped, and then averaged by block. */
function standardisedTerm({ v, real }: Aligned, size: number, stride: number): tf.Tensor {
  const filled = tf.reshape(isPositive(tf.sum(tf.reshape(real, [-1, stride]), 1)), [v.shape[0], 1, -1, 1]);
  const count = tf.sum(filled, 2, true);
  const norms = tf.mul(logNorms(v, stride), filled);
  const centred = tf.mul(tf.sub(norms, tf.div(tf.sum(norms, 2, true), tf.maximum(count, 1))), filled);
  const variance = tf.div(tf.sum(tf.square(centred), 2, true), tf.maximum(tf.sub(count, 1), 1));
  return poolBlocks(tf.relu(tf.div(centred, tf.add(tf.sqrt(variance), 1e-6))), filled, size / stride);
}

/** Eq. 7: scores [batch, heads, rows, blocks] plus the weighted value term [batch, keyHeads, blocks, 1]. */
export function outputAware(scores: tf.Tensor, term: tf.Tensor, weight: number): tf.Tensor {
  const [batch, heads] = scores.shape;
  return tf.add(scores, tf.reshape(perQueryHead(tf.mul(term, weight), heads), [batch, heads, 1, -1]));
}

/** Eq. 3, [..., rows, 1]: each row's budget, falling from `first` over `count` rows and level after them. */
export function budgets(
  rows: number,
  { first, count }: { first: tf.Tensor; count: tf.Tensor },
  { lastShare, schedule }: { lastShare: number; schedule: StemSchedule },
): tf.Tensor {
  const row = tf.minimum(tf.expandDims(tf.range(1, rows + 1), 1), count);
  const progress = {
    linear: () => tf.div(row, count),
    uniform: () => tf.fill(row.shape, 0.5),
    delayed: () => tf.div(tf.relu(tf.sub(tf.sub(row, first), 1)), tf.maximum(tf.sub(tf.sub(count, first), 1), 1)),
  }[schedule]();
  const exact = tf.mul(first, tf.sub(1, tf.mul(progress, 1 - lastShare)));
  // The margin keeps a budget that is whole from being rounded away by float32.
  return schedule === 'delayed' ? tf.floor(tf.add(exact, 1e-3)) : tf.ceil(tf.sub(exact, 1e-3));
}

/** The paper halves its budget beyond this many tokens. */
const longContext = 16384;

export function stemSelector(host: Host, settings: StemSettings): Selector {
  const {
    blockSize: size,
    stride,
    lookahead,
    blockShare,
    minBlocks,
    sinkBlocks,
    localBlocks,
    scheduleLength,
  } = settings;
  const { causal } = host;
  const leakFree = causal && !lookahead;
  const standardised = settings.valueTerm === 'standardised';
  if (standardised) requireLookahead('stem', "valueTerm 'standardised'", host, settings);
  return {
    groupSize: size,
    lookahead,
    select(tokens) {
      const blocks = tokens.q.shape[2] / size;
      const visible = visibleBlocks(tokens.real, size, causal);
      const scores = antiDiagonalScores(tokens, size, stride);
      const term = standardised ? standardisedTerm(tokens, size, stride) : clippedTerm(tokens.v, size);
      const metric = outputAware(leakFree ? lagged(scores) : scores, term, settings.valueWeight);
      const candidates = leakFree ? isPositive(blockDistances(blocks)) : visible;

      const length = leakFree ? tf.scalar(scheduleLength) : tf.reshape(tokens.lengths, [-1, 1, 1, 1]);
      const count = tf.maximum(tf.floor(tf.div(tf.add(length, size - 0.5), size)), 1);
      const share = blockShare ?? tf.add(0.1, tf.mul(atLeast(tf.scalar(longContext), length), 0.1));
      const plan = { schedule: settings.schedule, lastShare: causal ? settings.lastShare : 1 };
      const counts = tf.maximum(budgets(blocks, { first: tf.mul(count, share), count }, plan), minBlocks);
      const most = Math.max(
        minBlocks,
        Math.ceil((blockShare ?? 0.2) * (leakFree ? Math.ceil(scheduleLength / size) : blocks)),
      );

      const best = keepBest(tf.add(metric, hiding(candidates)), most, counts);
      const kept = tf.mul(tf.maximum(best, forcedBlocks(blocks, settings)), visible);
      const window = causal ? localBlocks : 2 * localBlocks - 1;
      return { runs: runsOfBlocks(kept, size), mostKeys: (most + sinkBlocks + window) * size };
    },
  };
}

function selectorOf(host: Host, settings: StemSettings): Selector {
  if (settings.density !== undefined) return randomSelector(host, settings, settings.density);
  return settings.baseline ? windowSelector(host, settings) : stemSelector(host, settings);
}

export const stem = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: stemEntries,
  prefills: true,
  leak: lookaheadLeak,
  create: (parameters, host, options) =>
    sparseAttention(parameters, host, selectorOf(host, stemSettings(options)), (length) =>
      stemSelector(host, stemForPrompt(length)),
    ),
});
