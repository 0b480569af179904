/** Lloyd's algorithm under three distances, on many rows of points at once and without leaving the device. */
import * as tf from '../../../kernels/tf';
import { argsort, quotient, takeAlong, topK } from '../../../ops/selection';
import { below, either, float, huge, int, sumBy } from './indices';

export interface Points {
  /** [rows, n, dim], with zeros for padding */
  x: tf.Tensor;
  /** [rows, n]: 1 for a key and 0 for padding */
  real: tf.Tensor;
}

/** One distance, and the centre that makes a cluster's total distance least. */
export interface Metric {
  /** [rows, n, clusters]: larger for a nearer centre, plus bias [rows, clusters]. */
  closeness(centres: tf.Tensor, bias: tf.Tensor): tf.Tensor;
  /** [rows, clusters, dim], given each point's cluster and each cluster's size. Anything finite if that is 0. */
  centres(assigned: tf.Tensor, sizes: tf.Tensor): tf.Tensor;
  /** The lengths of differences along their last axis. */
  distance(differences: tf.Tensor): tf.Tensor;
}

export interface Clustering {
  /** int32 [rows, n] */
  assigned: tf.Tensor;
  /** [rows, n]: from each point to its centre, and 0 for padding */
  distances: tf.Tensor;
}

const mostDifferences = 2 ** 22;
const minkowskiSteps = 3;

const meansOf = (x: tf.Tensor, assigned: tf.Tensor, sizes: tf.Tensor) =>
  tf.div(sumBy(x, assigned, sizes.shape[1] ?? 0), tf.expandDims(tf.maximum(sizes, 1), 2));

/** Without a product to lean on, differences are formed, for a few centres at a time. */
function byDifferences(x: tf.Tensor, distance: Metric['distance']): Metric['closeness'] {
  return (centres, bias) => {
    const [, clusters] = centres.shape;
    const step = Math.max(1, Math.floor(mostDifferences / x.size));
    const parts = Array.from({ length: Math.ceil(clusters / step) }, (_, i) =>
      tf.tidy(() => {
        const some = tf.slice(centres, [0, i * step], [-1, Math.min(step, clusters - i * step)]);
        return distance(tf.sub(tf.expandDims(x, 2), tf.expandDims(some, 1)));
      }),
    );
    return tf.sub(tf.expandDims(bias, 1), tf.concat(parts, 2));
  };
}

export function euclidean({ x, real }: Points): Metric {
  // The nearest centre has the largest x · c − ‖c‖² / 2, which one more channel makes a single product.
  const extended = tf.concat([x, tf.expandDims(real, 2)], 2);
  return {
    closeness(centres, bias) {
      const offsets = tf.sub(bias, tf.mul(tf.sum(tf.square(centres), 2), 0.5));
      return tf.matMul(extended, tf.concat([centres, tf.expandDims(offsets, 2)], 2), false, true);
    },
    centres: (assigned, sizes) => meansOf(x, assigned, sizes),
    distance: (differences) => tf.sqrt(tf.sum(tf.square(differences), -1)),
  };
}

/** L1 distance, with the lower median of each coordinate as the centre. */
export function manhattan({ x, real }: Points): Metric {
  const [rows, n, dim] = x.shape;
  const coordinates = tf.transpose(x, [0, 2, 1]);
  const order = argsort(coordinates);
  const ascending = takeAlong(coordinates, order);
  const distance = (differences: tf.Tensor) => tf.sum(tf.abs(differences), -1);
  return {
    closeness: byDifferences(x, distance),
    centres(assigned, sizes) {
      // A stable sort by cluster leaves each cluster's values ascending, and padding last.
      const labels = takeAlong(either(real, float(assigned), sizes.shape[1] ?? 0), tf.reshape(order, [rows, -1]));
      const grouped = argsort(tf.reshape(labels, [rows, dim, n]));
      const middles = tf.sub(tf.sub(tf.cumsum(sizes, 1), quotient(sizes, 2)), 1);
      const places = tf.tile(tf.expandDims(int(middles), 1), [1, dim, 1]);
      return tf.transpose(takeAlong(ascending, takeAlong(grouped, places)), [0, 2, 1]);
    },
    distance,
  };
}

/** Claim 1's ‖x − c‖ₚᵖ. Its centre has no closed form, so it is approached from the mean. */
export function minkowski({ x, real }: Points, power: number): Metric {
  const raise = (sizes: tf.Tensor, exponent: number) => tf.exp(tf.mul(tf.log(tf.add(sizes, 1e-6)), exponent));
  const distance = (differences: tf.Tensor) => {
    const sizes = tf.abs(differences);
    return tf.sum(tf.mul(sizes, raise(sizes, power - 1)), -1);
  };
  return {
    closeness: byDifferences(x, distance),
    centres(assigned, sizes) {
      const [, clusters] = sizes.shape;
      let centres = meansOf(x, assigned, sizes);
      // Newton's steps above p = 2, and reweighted means below it, where Newton's overshoot.
      for (let step = 0; step < minkowskiSteps; step++) {
        centres = tf.tidy(() => {
          const differences = tf.sub(x, takeAlong(centres, assigned));
          const weights = tf.mul(raise(tf.abs(differences), power - 2), tf.expandDims(real, 2));
          const curvature = tf.mul(sumBy(weights, assigned, clusters), Math.max(1, power - 1));
          const slope = sumBy(tf.mul(weights, differences), assigned, clusters);
          return tf.add(centres, tf.div(slope, tf.maximum(curvature, 1 / huge)));
        });
      }
      return centres;
    },
    distance,
  };
}

/** @param seeds int32 [rows, clusters]: the points at which centres start. One that is padding is never used. */
export function cluster({ x, real }: Points, metric: Metric, seeds: tf.Tensor, iterations: number): Clustering {
  const [, clusters] = seeds.shape;
  const bias = tf.mul(tf.sub(takeAlong(real, seeds), 1), huge);
  const round = (centres: tf.Tensor) =>
    tf.tidy(() => {
      const assigned = tf.reshape(topK(metric.closeness(centres, bias), 1), real.shape);
      const sizes = sumBy(real, assigned, clusters);
      const used = tf.expandDims(below(0, sizes), 2);
      const moved = tf.add(tf.mul(metric.centres(assigned, sizes), used), tf.mul(centres, tf.sub(1, used)));
      return { assigned, centres: moved };
    });
  let state = round(takeAlong(x, seeds));
  for (let i = 1; i < iterations; i++) {
    const previous = state;
    state = round(previous.centres);
    tf.dispose(previous);
  }
  const { assigned, centres } = state;
  return { assigned, distances: tf.mul(metric.distance(tf.sub(x, takeAlong(centres, assigned))), real) };
}
