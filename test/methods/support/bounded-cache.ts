import * as tf from '@tensorflow/tfjs';
import { logitsOf } from '../../../src/models/language';
import { createModel } from '../../inference/support';

/** A rotary query-key product at a distance, in float64. */
function scoreAt(q, k, distance, frequencies) {
  const half = q.length / 2;
  let sum = 0;
  for (let d = 0; d < half; d++) {
    const angle = distance * (frequencies?.[d] ?? 0);
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    sum += (q[d] * cos - q[d + half] * sin) * k[d] + (q[d + half] * cos + q[d] * sin) * k[d + half];
  }
  return sum / Math.sqrt(q.length);
}

/**
 * A full pass with attention written out. `distanceOf` gives each causal pair's distance, or undefined to hide it.
 * Gives each token's logits, and scores and weights by layer, head, query and key.
 */
export function plainPass(model, ids, distanceOf = ({ query, key }) => query - key) {
  const { body } = model.network;
  const [scores, weights] = [[], []];
  const attend = (layer, heads) => {
    const [q, k, v] = [heads.q, heads.k, heads.v].map((part) => part.arraySync()[0]);
    const shared = (head) => Math.floor((head * k.length) / q.length);
    scores[layer] = q.map((rows, head) =>
      rows.map((row, query) =>
        k[shared(head)].slice(0, query + 1).map((other, key) => {
          const distance = distanceOf({ layer, keyHead: shared(head), query, key });
          return distance === undefined ? -Infinity : scoreAt(row, other, distance, body.frequencies);
        }),
      ),
    );
    weights[layer] = scores[layer].map((rows) =>
      rows.map((row) => {
        const total = sum(row.map(Math.exp));
        return row.map((score) => Math.exp(score) / total);
      }),
    );
    const mix = (row, values) => values[0].map((_, d) => sum(row.map((weight, key) => weight * values[key][d])));
    return tf.tensor4d([weights[layer].map((rows, head) => rows.map((row) => mix(row, v[shared(head)])))]);
  };
  const logits = tf.tidy(() =>
    logitsOf(model.network.predict(body.forward([ids], { hooks: { attend } }).hidden)).arraySync(),
  );
  return { logits, scores, weights };
}

/** Lends a copy of a `createModel` model on a backend that `plainPass` can read synchronously, as webgpu is not. */
export async function withReadable(model, use) {
  if (tf.getBackend() !== 'webgpu') return use(model);
  await tf.setBackend('cpu');
  try {
    return use(createModel(model.config));
  } finally {
    await tf.setBackend('webgpu');
  }
}

export const sum = (values) => values.reduce((a, b) => a + b, 0);
export const idsOf = (results) => results.map(({ ids }) => ids);
