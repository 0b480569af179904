/** Algorithm 1, PreScore: which keys are worth keeping, judged without the queries. */
import * as tf from '../../../kernels/tf';
import { takeAlong, topK } from '../../../ops/selection';
import { type Clustering, cluster, euclidean, manhattan, minkowski, type Points } from './clustering';
import { type Draw, either, huge, int, sumBy } from './indices';
import type { Settings } from './options';

/** Each step lifts a small eigenvalue 2.25 times, so these reach the ridge. */
const whiteningSteps = 20;
const ridge = 1e-6;
const kernelWidth = 1.3;

/**
 * kᵀ (BᵀB)⁺ k for each of keys [rows, n, dim], where B is the keys or a sketch of them. The Newton–Schulz iteration
 * finds (BᵀB)^(−1/2) by products alone. Keys have no part in a null direction, so the ridge gives the pseudoinverse.
 */
export function leverage(keys: tf.Tensor, basis = keys): tf.Tensor {
  const [, , dim] = keys.shape;
  const identity = tf.tensor(
    Float32Array.from({ length: dim * dim }, (_, i) => (i % (dim + 1) === 0 ? 1 : 0)),
    [1, dim, dim],
  );
  const gram = tf.matMul(basis, basis, true, false);
  const size = tf.maximum(tf.sqrt(tf.sum(tf.square(gram), [1, 2], true)), 1 / huge);
  let state = [tf.add(tf.div(gram, size), tf.mul(identity, ridge)), tf.div(identity, tf.sqrt(size))];
  const [half, threeHalves] = [tf.scalar(0.5), tf.mul(identity, 1.5)];
  for (let i = 0; i < whiteningSteps; i++) {
    const [whitened, whitening] = state;
    state = tf.tidy(() => {
      const step = tf.sub(threeHalves, tf.mul(whitened, half));
      return [tf.matMul(tf.matMul(step, whitened), step), tf.matMul(whitening, step)];
    });
    tf.dispose([whitened, whitening]);
  }
  const scores = tf.sum(tf.square(tf.matMul(keys, state[1])), 2);
  // Products in less than float32, such as TF32, can make an eigenvalue negative, and the iteration then diverges.
  const converged = tf.cast(tf.all(tf.isFinite(scores), 1, true), 'float32');
  return tf.where(tf.greater(tf.add(tf.zerosLike(scores), converged), 0), scores, tf.sum(tf.square(keys), 2));
}

/** CountSketch: each key is added, with a random sign, to one of `size` rows. */
function countSketch(keys: tf.Tensor, size: number, draw: Draw): tf.Tensor {
  const [, n] = keys.shape;
  const signs = draw('signs', n, (random) => 2 * random.below(2) - 1);
  return sumBy(tf.mul(keys, tf.expandDims(signs, 2)), int(draw('sketch', n, (random) => random.below(size))), size);
}

/** Appendix I: exp(−distance² / 2w²), where w is 1.3 mean distances. */
function gaussianKernel(distances: tf.Tensor, real: tf.Tensor): tf.Tensor {
  const mean = tf.div(tf.sum(distances, 1, true), tf.maximum(tf.sum(real, 1, true), 1));
  const ratios = tf.div(distances, tf.maximum(tf.mul(mean, kernelWidth), 1 / huge));
  return tf.exp(tf.mul(tf.square(ratios), -0.5));
}

/** Turns distances into scores, larger for a key to keep. */
export function scoreClusters(
  { assigned, distances }: Clustering,
  real: tf.Tensor,
  { scoring, selection, clusters }: Settings,
  draw: Draw,
): tf.Tensor {
  const [, n] = real.shape;
  const weights = scoring === 'gaussian' ? gaussianKernel(distances, real) : distances;
  if (selection === 'sample') {
    // The largest weights over exponential variates are a sample without replacement.
    const variates = draw('race', n, (random) => 1e-12 - Math.log(1 - random.uniform()));
    return tf.div(weights, variates);
  }
  if (scoring === 'gaussian') return weights;
  if (selection === 'nearest') return tf.mul(distances, -1);
  const totals = sumBy(distances, assigned, Math.min(clusters, n));
  return tf.div(distances, tf.maximum(takeAlong(totals, assigned), 1 / huge));
}

/** [rows, n]: larger for a key to keep. */
export function scoreKeys(keys: Points, settings: Settings, draw: Draw): tf.Tensor {
  const { scoring, noise, sketch, clusters, iterations, power } = settings;
  const { real } = keys;
  const [, n, dim] = keys.x.shape;
  if (scoring === 'random') return draw('scores', n);
  let { x } = keys;
  if (noise > 0) {
    const added = tf.reshape(
      draw('noise', n * dim, (random) => noise * random.normal()),
      x.shape,
    );
    x = tf.add(x, tf.mul(added, tf.expandDims(real, 2)));
  }
  if (scoring === 'norm') return tf.sum(tf.square(x), 2);
  if (scoring === 'leverage') return leverage(x, sketch ? countSketch(x, sketch, draw) : x);
  const points = { x, real };
  const metric =
    scoring === 'k-median' ? manhattan(points) : scoring === 'minkowski' ? minkowski(points, power) : euclidean(points);
  const seeds = topK(either(real, draw('centres', n), -1), Math.min(clusters, n));
  return scoreClusters(cluster(points, metric, seeds, iterations), real, settings, draw);
}

/** [rows, n]: 1 for the real keys with the `topKeys` best scores, otherwise 0. */
export function keepBest(scores: tf.Tensor, real: tf.Tensor, topKeys: number, draw: Draw): tf.Tensor {
  const [, n] = real.shape;
  // The keys of a cluster of two tie exactly. Left to rounding, the choice would change with the batch and the backend.
  const untied = tf.mul(
    scores,
    draw('ties', n, (random) => 1 + 1e-3 * random.uniform()),
  );
  const best = topK(either(real, untied, -huge), topKeys);
  return sumBy(takeAlong(real, best), best, n);
}
