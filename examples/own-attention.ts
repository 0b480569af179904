// Adds linear attention (Katharopoulos et al., 2020) as a type, holds it to the laws, and trains SASRec with it.
//   npx tsx examples/own-attention.ts
import * as tf from '@tensorflow/tfjs';
import { checkAttention, registerAttention, SASRec, syntheticInteractions, useBackend } from 'longspan';

declare module 'longspan' {
  interface RegisteredAttention {
    linear: { epsilon?: number };
  }
}

registerAttention({
  name: 'linear',
  options: { epsilon: 1e-6 },
  create({ heads, weight }, { epsilon }) {
    const sharpness = weight('sharpness', [heads, 1, 1], { fill: 1 });
    const features = (x: tf.Tensor) => tf.softplus(x.mul(sharpness));
    return (q, k, v, { causal, mask }) => {
      const [[batch, , queries, dim], keys] = [q.shape, k.shape[2]];
      const real = mask.cast('float32').reshape([batch, 1, keys, 1]);
      // A column of ones beside the values makes the same sums give the denominator.
      const values = tf.concat([v, tf.ones([batch, heads, keys, 1])], 3).reshape([-1, keys, 1, dim + 1]);
      const terms = features(k).mul(real).reshape([-1, keys, dim, 1]).mul(values);
      const sums = causal ? terms.cumsum(1).slice([0, keys - queries]) : terms.sum(1, true);
      const read = features(q).reshape([-1, queries, dim, 1]).mul(sums).sum(2);
      const [weighted, total] = tf.split(read, [dim, 1], 2);
      return weighted.div(total.add(epsilon)).reshape(q.shape);
    };
  },
});

async function main() {
  const backend = await useBackend('auto');
  console.log(`linear attention obeys ${(await checkAttention('linear')).length} laws on ${backend}`);
  const data = syntheticInteractions();
  const model = new SASRec({ items: data.items, attention: 'linear', dim: 32, heads: 8, maxLength: 20, seed: 1 });
  await model.fit(data, { epochs: 8 });
  console.log(`data ${data.label}, seed 1`, await model.evaluate(data));
}

main();
