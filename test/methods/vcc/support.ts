import * as tf from '@tensorflow/tfjs';
import { BERT } from '../../../src';
import { Random } from '../../../src/data/random';
import { valueAndGradients, withoutGradient } from '../../../src/kernels/autodiff';
import { Layout } from '../../../src/layers/layout';
import { rotate } from '../../../src/ops/rotary';
import { expectClose, randomTensor, read } from '../../support/reference';

export const vocabularySize = 30;
export const tokensOf = (length, seed = 0) =>
  Array.from({ length }, (_, i) => 1 + ((i * i + 7 * i + 11 * seed + (i >> 1)) % (vocabularySize - 1)));

/** A small encoder whose first token is VIP, unless the options say otherwise. Token 0 is the mask. */
export const encoder = (compression, more = {}) =>
  new BERT({
    vocabularySize,
    maskToken: 0,
    dim: 8,
    heads: 2,
    ffnDim: 8,
    layers: 2,
    dropout: 0,
    compression: compression && { type: 'vcc', vipFirst: 1, explore: 0, ...compression },
    ...more,
  });

/** The states that `forward` gives, then the gradients of a fixed random sum of them, by the weights' names. */
export async function statesAndGradients(model, forward, upstream?) {
  let states: tf.Tensor;
  const { value, gradients } = valueAndGradients(() => {
    states = tf.keep(forward());
    return tf.sum(tf.mul(states, upstream ?? randomTensor(states.shape, 5)));
  }, [...model.weights.values()]);
  value.dispose();
  const results = { states: await read(states) };
  for (const [i, name] of [...model.weights.keys()].entries())
    if (gradients[i]) results[name] = await read(gradients[i]);
  return results;
}

export const inTraining = (model, sequences, upstream?) =>
  statesAndGradients(model, () => model.network.body.forward(sequences, { random: new Random(1) }).hidden, upstream);

export function expectAllClose(actual, expected, tolerance = 1e-4) {
  for (const name in expected) expectClose(actual[name], expected[name], tolerance, name);
}

/** X + pinv(S) · update(S · X) for one sequence whose first token is VIP, with S written out and no store. */
export function explicitly(model, tokens) {
  const { body } = model.network;
  const { compression, heads, keyHeads, normPlacement } = model.config;
  const sizes = [...compression.segmentSize, 1];
  const cut = (rows, size) =>
    Array.from({ length: Math.ceil(rows.length / size) }, (_, i) => rows.slice(i * size, (i + 1) * size));
  const matrix = (nodes, entry) =>
    tf.tensor2d(nodes.map(({ rows }) => tokens.map((_, i) => +rows.includes(i) * entry(rows))));
  const meansOf = (nodes, x) =>
    tf.matMul(
      matrix(nodes, (rows) => 1 / rows.length),
      x,
    );
  const layoutOf = (nodes) =>
    Layout.packed([nodes.length], (_, i) => Math.round(nodes[i].rows.reduce((a, b) => a + b) / nodes[i].rows.length));
  const vip = { rows: [0], gate: tf.zeros([1]) };

  let x = body.forward([tokens], { layers: 0 }).hidden;
  for (const block of body.blocks) {
    const project = (nodes, part) => {
      const [means, layout] = [meansOf(nodes, x), layoutOf(nodes)];
      const split = block.attention.project(normPlacement === 'pre' ? block.attentionNorm.forward(means) : means, {
        layout,
      })[part];
      return body.frequencies ? rotate(split, layout.angles(body.frequencies)) : split;
    };
    const kept = [vip];
    let nodes = cut([...tokens.keys()].slice(1), sizes[0]).map((rows) => ({ rows, gate: vip.gate }));
    for (const [depth, budget] of compression.expanded.entries()) {
      const q = tf.reshape(project([vip], 'q'), [1, keyHeads, heads / keyHeads, -1]);
      const logits = tf.div(tf.matMul(q, project(nodes, 'k'), false, true), Math.sqrt(q.shape[3]));
      const p = tf.mean(tf.reshape(tf.softmax(logits), [heads, -1]), 0);
      const through = tf.mul(
        tf.sub(
          p,
          withoutGradient(() => tf.clone(p)),
        ),
        +(compression.gate && nodes.length > budget),
      );
      const scores = p.dataSync();
      const ranking = [...nodes.keys()].sort((a, b) => scores[b] - scores[a]);
      const gateOf = (i, sign) => tf.add(nodes[i].gate, tf.mul(tf.slice(through, i, 1), sign));
      kept.push(...ranking.slice(budget).map((i) => ({ rows: nodes[i].rows, gate: gateOf(i, -1) })));
      nodes = ranking
        .slice(0, budget)
        .flatMap((i) => cut(nodes[i].rows, sizes[depth + 1]).map((rows) => ({ rows, gate: gateOf(i, 1) })));
    }
    kept.push(...nodes);
    const gates = tf.add(tf.stack(kept.map(({ gate }) => gate)), 1);
    const keyBias = tf.log(tf.mul(gates, tf.tensor2d(kept.map(({ rows }) => [rows.length]))));
    const z = meansOf(kept, x);
    const update = tf.mul(tf.sub(block.forward(z, { layout: layoutOf(kept), keyBias }), z), gates);
    x = tf.add(
      x,
      tf.matMul(
        matrix(kept, () => 1),
        update,
        true,
      ),
    );
  }
  return body.finalNorm?.forward(x) ?? x;
}
