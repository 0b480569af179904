/**
 * Nyströmformer (Xiong et al., "Nyströmformer: A Nyström-based Algorithm for Approximating Self-Attention", 2021).
 *
 * The means of m segments of the queries and keys serve as landmarks, Q̃ and K̃. Attention is approximated by
 * softmax(Q K̃ᵀ) · softmax(Q̃ K̃ᵀ)⁺ · softmax(Q̃ Kᵀ) · V, and a convolution of V is added. Time grows as length · m + m³.
 *
 * Departures from the official code: segments hold real tokens only, the pseudoinverse starts from each matrix's own
 * norm, as in the paper, a sequence of at most m tokens gets dense attention, and the convolution starts at zero.
 */

import { integer, oneOf } from '../../../data/options';
import * as v from '../../../data/valibot';
import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import { attend } from '../../../ops/attention';
import { sumAlong, takeAlong, topK } from '../../../ops/selection';
import type { LocalOption } from '../local';
import { MultiHead } from '../multi-head';
import { type Aligned, align, isPositive, resized } from '../sparse/aligned';
import { perQueryHead } from '../sparse/blocks';
import { defineAttention } from '../types';
import { convolve } from './convolution';

export interface NystromOptions extends LocalOption {
  type: 'nystrom';
  /** 'paper' sets `landmarks: 64`. Options given beside it win. */
  preset?: 'paper';
  /** The segments that each sequence is cut into, m. Default 32. */
  landmarks?: number;
  /** Steps of the pseudoinverse. More come closer to it, which often approximates attention less well. Default 6. */
  iterations?: number;
  /** The width of the convolution of the values: an odd number, or 0 for none. Default 33. */
  convolution?: number;
}

/**
 * int32 [batch, length]: each slot's segment, or -1 for padding. Where the length does not divide, the last segments
 * are one token longer. With fewer tokens than segments, token i is alone in segment i.
 */
function segmentsOf({ lengths, real }: Aligned, count: number): tf.Tensor {
  const tokens = tf.expandDims(lengths, 1);
  // Halves keep each quotient clear of a whole number, which a GPU's division could fall just short of.
  const size = tf.maximum(tf.floor(tf.div(tf.add(tokens, 0.5), count)), 1);
  const shorter = tf.sub(count, tf.relu(tf.sub(tokens, tf.mul(size, count))));
  const slots = tf.add(tf.range(0, real.shape[1] ?? 0), 0.5);
  const segment = tf.floor(tf.minimum(tf.div(slots, size), tf.div(tf.add(slots, shorter), tf.add(size, 1))));
  return tf.cast(tf.sub(tf.mul(tf.add(segment, 1), real), 1), 'int32');
}

/** Eq. 16: the landmarks [batch, heads or keyHeads, count, headDim], and their positions, -1 for an empty segment. */
function landmarksOf(tokens: Aligned, count: number) {
  const { real } = tokens;
  const [batch] = real.shape;
  const segments = withoutGradient(() => tf.tidy(() => segmentsOf(tokens, count)));
  const sizes = tf.reshape(sumAlong(real, segments, count), [batch, 1, count]);
  const shares = tf.expandDims(tf.div(1, tf.maximum(sizes, 1)), 3);
  const means = (x: tf.Tensor4D) =>
    tf.mul(sumAlong(x, tf.tile(tf.expandDims(segments, 1), [1, x.shape[1], 1]), count), shares);
  return { q: means(tokens.q), k: means(tokens.k), positions: tf.cast(tf.sub(isPositive(sizes), 1), 'int32') };
}

/** Eq. 14, for matrices [count, m, m] whose rows sum to 1. The gradient is that of the steps as they are taken. */
export function pseudoinverse(a: tf.Tensor, iterations: number): tf.Tensor {
  const [, , m] = a.shape;
  const columnSums = tf.sum(a, 1);
  // The gradient of tf.max would go in full to each of several equal columns.
  const norm = takeAlong(columnSums, topK(columnSums, 1));
  const identity = tf.tensor2d(
    Float32Array.from({ length: m * m }, (_, i) => (i % (m + 1) === 0 ? 1 : 0)),
    [m, m],
  );
  const [seven, fifteen, thirteen] = [7, 15, 13].map((factor) => tf.mul(identity, factor));
  let z = tf.div(tf.transpose(a, [0, 2, 1]), tf.expandDims(norm, 2));
  for (let step = 0; step < iterations; step++) {
    const p = tf.matMul(a, z);
    const inner = tf.sub(fifteen, tf.matMul(p, tf.sub(seven, p)));
    z = tf.mul(tf.matMul(z, tf.sub(thirteen, tf.matMul(p, inner))), 0.25);
  }
  return z;
}

/** Z B V: the value that each landmark key stands for. Landmarks and result are [batch, heads, m, headDim]. */
export function landmarkValues(q: tf.Tensor, k: tf.Tensor, tokens: Aligned, iterations: number): tf.Tensor {
  const [, , m, dim] = q.shape;
  const matrices = (x: tf.Tensor) => tf.reshape(x, [-1, m, dim]);
  const a = tf.softmax(tf.matMul(matrices(tf.mul(q, dim ** -0.5)), matrices(k), false, true));
  const { out } = attend({ q, k: tokens.k, v: tokens.v, keyPositions: tf.expandDims(tokens.positions, 1) }, {});
  return tf.reshape(tf.matMul(pseudoinverse(a, iterations), matrices(out)), q.shape);
}

/** The approximation without the convolution, shaped like the queries. The caller frees temporaries. */
export function nystromAttention(
  tokens: Aligned,
  { landmarks, iterations }: { landmarks: number; iterations: number },
) {
  const { q, lengths, positions: queryPositions } = tokens;
  const [, heads, length] = q.shape;
  if (length <= landmarks) {
    return attend({ q, k: tokens.k, v: tokens.v, queryPositions, keyPositions: tf.expandDims(queryPositions, 1) }, {})
      .out;
  }
  const marks = landmarksOf(tokens, landmarks);
  const k = perQueryHead(marks.k, heads);
  // A short sequence's landmarks are its keys, so giving them its own values makes its attention dense.
  const long = tf.reshape(isPositive(tf.sub(lengths, landmarks)), [-1, 1, 1, 1]);
  const values = tf.add(
    tf.mul(landmarkValues(marks.q, k, tokens, iterations), long),
    tf.mul(perQueryHead(resized(tokens.v, landmarks), heads), tf.sub(1, long)),
  );
  return attend({ q, k, v: values, queryPositions, keyPositions: marks.positions }, {}).out;
}

export const nystrom = defineAttention({
  joinsWindow: true,
  supports: { causal: false, bidirectional: true, cache: false },
  unsupported: 'its landmarks, their pseudoinverse and its convolution all mix later tokens into earlier outputs',
  options: {
    preset: v.optional(oneOf(['paper'])),
    landmarks: v.optional(integer()),
    iterations: v.optional(integer(), 6),
    convolution: v.optional(
      v.pipe(
        integer(0),
        v.check((width) => width === 0 || width % 2 === 1, 'an odd number, or 0 for no convolution'),
      ),
      33,
    ),
  },
  // A saved model records only its preset and the options given, so these two counts must never change.
  create(parameters, host, { preset, landmarks = preset === 'paper' ? 64 : 32, iterations, convolution }) {
    const filters = convolution > 0 && parameters.add('convolution', [host.heads, convolution], { fill: 0 });
    return new MultiHead(parameters, host, (q, keys, { layout, window }) => {
      if (Number.isFinite(window)) {
        throw new Error(
          'nystrom attention pools the whole sequence, so it has no window. Swap it for dense with withAttention.',
        );
      }
      const { tokens, restore } = align({ q, k: keys.k, v: keys.v }, layout, 1);
      const out = nystromAttention(tokens, { landmarks, iterations });
      return restore(filters ? tf.add(out, convolve(tokens.v, filters)) : out);
    });
  },
});
