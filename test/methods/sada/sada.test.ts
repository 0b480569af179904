import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { SADA } from '../../../src';
import { recall, Stream, withStreamedFeatures } from '../../../src/inference/sada';
import { valueAndGradients } from '../../../src/kernels/autodiff';
import { Parameters } from '../../../src/layers/parameters';
import { Adapters } from '../../../src/layers/sada/adapters';
import { isRecurrent } from '../../../src/layers/sada/features';
import { slidingPass } from '../../../src/models/sada';
import { slidingObjective } from '../../../src/training/objectives/sada';
import { nextTokenWindows } from '../../../src/training/objectives/tokens';
import { wholeBatch } from '../../../src/training/ranks/share';
import { describeBackends, describeNative } from '../../support/backends';
import { expectClose, randomTensor } from '../../support/reference';
import { active, baseOf, distance, sizes, small, tokensOf, valuesOf } from './support';

function batched({ base, adapters, config }, sequences) {
  const pass = (features?) => slidingPass(base.network.body, adapters, sequences, { features }).hidden;
  return valuesOf(() => (isRecurrent(config) ? withStreamedFeatures(base.network, adapters, sequences, pass) : pass()));
}

/** Streams sequence i in pieces of steps[i] tokens. */
async function streamed({ base, adapters }, sequences, steps) {
  const stream = new Stream(base.network, adapters, sequences.length);
  const rows = sequences.map(() => []);
  for (let turn = 0; sequences.some(({ length }, i) => turn * steps[i] < length); turn++) {
    const pieces = sequences.map((tokens, i) => tokens.subarray(turn * steps[i], (turn + 1) * steps[i]));
    const values = [...(await valuesOf(() => stream.read(pieces).hidden))];
    for (const [i, { length }] of pieces.entries()) rows[i].push(...values.splice(0, length * sizes.dim));
  }
  stream.dispose();
  return rows.flat();
}

function stageOne(sada, length, weights) {
  const corpus = nextTokenWindows(tokensOf(length + 1), length);
  const objective = slidingObjective(sada.base.network, sada.config, sada.student, corpus, {
    mseWeight: 0,
    klWeight: 0,
    lmWeight: 0,
    ...weights,
  });
  return () => objective.loss(Int32Array.of(0), undefined, undefined, wholeBatch).sum;
}

describeBackends('SADA', () => {
  it('follows the worked example', async () => {
    const parameters = new Parameters({
      seed: 0,
      source: (name, shape) => tf.fill(shape, name.endsWith('bias') ? 0 : name.endsWith('.up') ? 3 : 1),
    });
    const config = {
      chunkSize: 2,
      queries: 1,
      heads: 1,
      headDim: 1,
      tau: 2,
      alpha: 0.5,
      layers: [0],
      targets: ['output'],
    };
    const base = new Map(['key', 'output'].map((name) => [`blocks.0.attention.${name}.weight`, tf.ones([1, 1])]));
    const adapters = new Adapters(parameters, config, base);
    const values = await valuesOf(() => {
      const history = adapters.absorb(0, tf.tensor2d([0, 1, 2, 0], [4, 1]), [4]);
      const x = tf.tensor2d([[2]]);
      const y = adapters.hooks([1], () => history.last()).linear('blocks.0.attention.output.', x, x);
      return tf.concat(
        [history.after([{ sequence: 0, chunks: 1 }]), history.last(), y].map((one) => tf.reshape(one, [1])),
      );
    });
    expectClose(values, [0.7311, 2.4369, 9.3108], 2e-5);
  });

  it('streams in pieces as it computes in one pass', async () => {
    const sada = active(baseOf());
    const sequences = [tokensOf(14), tokensOf(9, 2)];
    expectClose(await streamed(sada, sequences, [7, 3]), await batched(sada, sequences));
  });
});

describeNative('SADA', () => {
  it.each([
    [{}, {}],
    [{ features: 'attention-input', targets: ['query', 'down'] }, {}],
    [{ features: 'key-value', targets: ['value', 'output'] }, {}],
    [{ features: 'key-value', targets: ['key'] }, {}],
    [{ features: 'block-output' }, { positions: 'learned' }],
    [{ features: 'embeddings', layers: [1], targets: ['gate', 'up'] }, { activation: 'swiglu' }],
    [{ stride: 2, chunkSize: 8, sinks: 3, layers: [1] }, {}],
    [{ stride: 1, chunkSize: 3, sinks: 10, window: 5 }, {}],
    [{ stride: 2, chunkSize: 4, sinks: 2 }, { positions: 'learned' }],
    [{ sinks: 0, normalize: false }, {}],
    [{ layers: [1] }, { attention: { type: 'dense', window: 10 } }],
    [{ window: 4, targets: ['value'] }, {}],
    [{}, { queryKeyNorm: true, branchOutputNorm: true, slidingWindow: { size: 5, layers: [0], rotaryBase: 7 } }],
    [
      { sinks: 2, layers: [1] },
      { queryKeyNorm: true, slidingWindow: { size: 12, layers: [0], rotaryBase: 7 } },
    ],
    [{ window: 12, chunkSize: 4 }, { normPlacement: 'post' }],
  ])('streams any pieces alike, causally and apart from its neighbours, with %j on %j', async (options, host) => {
    const sada = active(baseOf(host), options);
    const sequences = [tokensOf(27), tokensOf(3, 2), tokensOf(18, 3)];
    const before = tf.memory().numTensors;
    const whole = await batched(sada, sequences);
    expectClose(await streamed(sada, sequences, [1, 2, 5]), whole);
    expectClose(await streamed(sada, sequences, [11, 1, 3]), whole);
    expectClose(await batched(sada, [sequences[0].subarray(0, 21)]), whole.subarray(0, 21 * sizes.dim));
    expect(tf.memory().numTensors).toBe(before);
    expect(distance(whole, await batched(active(sada.base, { ...options, alpha: 0 }), sequences))).toBeGreaterThan(
      1e-3,
    );
  });

  it('is the base model, with no loss, until something is evicted', async () => {
    const sada = active(baseOf());
    expectClose(await batched(sada, [tokensOf(8)]), await valuesOf(() => sada.base.hiddenStates(tokensOf(8))));
    expectClose(await valuesOf(stageOne(sada, 8, { mseWeight: 1, klWeight: 1 })), [0]);
  });

  it('is the base model within the window, with normalised heads and branches and a layer that has its own', async () => {
    const slidingWindow = { size: 3, layers: [0], rotaryBase: 7 };
    const sada = active(baseOf({ queryKeyNorm: true, branchOutputNorm: true, slidingWindow }), { layers: [1] });
    const plain = await valuesOf(() => sada.base.hiddenStates(tokensOf(8)));
    expectClose(await streamed(sada, [tokensOf(8)], [3]), plain);
  });

  it('is the plain window when new, or with alpha 0', async () => {
    // With one layer, cached keys know nothing of evicted tokens, so a window can be read afresh.
    const base = baseOf({ layers: 1 });
    const tokens = tokensOf(19);
    for (const sinks of [0, 2]) {
      const seen = Int32Array.from([...tokens.subarray(0, sinks), ...tokens.subarray(12)]);
      const plain = await valuesOf(() => tf.slice(base.hiddenStates(seen), sinks + 4));
      for (const sada of [new SADA(base, { ...small, sinks }), active(base, { alpha: 0, sinks })])
        expectClose((await batched(sada, [tokens])).subarray(16 * sizes.dim), plain);
    }
  });

  it('agrees with the update merged into the weights', async () => {
    const sada = active(baseOf(), { alpha: 0.5, normalize: false });
    const memory = sada.absorb(tokensOf(13));
    const merged = sada.base.withAttention('dense');
    for (const [layer, state] of memory.layers) {
      const [down, up] = ['down.weight', 'up'].map((name) => sada.weights.get(`blocks.${layer}.output.${name}`));
      const weight = merged.weights.get(`blocks.${layer}.attention.output.weight`);
      weight.assign(tf.add(weight, tf.mul(0.5, tf.matMul(up, tf.matMul(tf.squeeze(state, [0]), down), true))));
    }
    const reading = recall(sada.base.network, sada.adapters, 1, { memory: memory.layers, start: 13 });
    expectClose(
      await valuesOf(() => reading.read([tokensOf(10)]).hidden),
      await valuesOf(() => merged.hiddenStates(tokensOf(10))),
    );
  });

  it('ignores order within a chunk, but not between chunks, and is not decayed by padding', async () => {
    const { adapters } = active(baseOf());
    const features = randomTensor([8, sizes.dim], 1);
    const memoryOf = (rows, lengths = [rows.length]) =>
      valuesOf(() => adapters.absorb(0, tf.gather(features, rows), lengths).last());
    const memory = await memoryOf([0, 1, 2, 3]);
    expectClose(await memoryOf([1, 0, 3, 2]), memory);
    expect(distance(await memoryOf([2, 3, 0, 1]), memory)).toBeGreaterThan(0.01);
    const alone = await memoryOf([0]);
    expectClose((await memoryOf([0, 1, 2, 3, 4, 5, 6], [1, 6])).subarray(0, alone.length), alone);
  });

  it.each([true, false])('has the losses and gradients of the equations, with normalize %s', async (normalize) => {
    const sada = active(baseOf({ tieEmbeddings: false }), { normalize });
    const output = sada.base.weights.get('output.weight');
    tf.tidy(() => output.assign(tf.mul(output, 30)));
    const { network } = sada.base;
    const tokens = tokensOf(21);
    const viewOf = (pass) => {
      const blocks = [];
      const { hidden } = pass({ tap: (point, _, x) => point === 'block-output' && blocks.push(tf.keep(tf.clone(x))) });
      return { blocks: tf.stack(blocks), log: tf.logSoftmax(tf.matMul(hidden, output, false, true)) };
    };
    const teacher = viewOf((hooks) => network.body.forward([tokens.subarray(0, 20)], { hooks }));
    const scale = normalize ? tf.mean(tf.square(teacher.blocks), 2, true) : 1;
    const plain = ({ mseWeight = 0, klWeight = 0, lmWeight = 0 }) => {
      const student = viewOf((hooks) => slidingPass(network.body, sada.adapters, [tokens.subarray(0, 20)], { hooks }));
      const mse = tf.sum(tf.mean(tf.div(tf.squaredDifference(teacher.blocks, student.blocks), scale), [0, 2]));
      const kl = tf.sum(tf.mul(tf.exp(teacher.log), tf.sub(teacher.log, student.log)));
      const lm = tf.neg(tf.sum(tf.mul(tf.oneHot(tokens.subarray(1), sizes.vocabularySize), student.log)));
      return tf.addN([tf.mul(mse, mseWeight), tf.mul(kl, klWeight), tf.mul(lm, lmWeight)]);
    };
    for (const weights of [{ mseWeight: 2 }, { klWeight: 2 }, { lmWeight: 2 }, { klWeight: 3, lmWeight: 0.5 }]) {
      const [own, expected] = [stageOne(sada, 20, weights), () => plain(weights)].map((loss) =>
        valueAndGradients(loss, [...sada.weights.values()]),
      );
      expectClose(await own.value.data(), await expected.value.data(), 1e-3);
      for (const [i, gradient] of own.gradients.entries())
        expectClose(await gradient.data(), await expected.gradients[i].data(), 1e-3);
    }
  });

  it('gives a gradient at first to the up factors alone, and later to every weight', async () => {
    const base = baseOf();
    const moving = async (sada) => {
      const { gradients } = valueAndGradients(stageOne(sada, 20, { mseWeight: 1, klWeight: 1 }), [
        ...sada.weights.values(),
      ]);
      const values = await Promise.all(gradients.map((gradient) => gradient.data()));
      return [...sada.weights.keys()].filter((_, i) => values[i].some((value) => value !== 0));
    };
    expect(await moving(new SADA(base, small))).toEqual(['blocks.0.output.up', 'blocks.1.output.up']);
    for (const sada of [active(base), active(base, { features: 'block-output' })])
      expect(await moving(sada)).toEqual([...sada.weights.keys()]);
  });

  it('by name keeps a state that is worth a few tokens of its cache', async () => {
    const base = baseOf({ layers: 12, dim: 64, heads: 1, maxLength: 1024 });
    const sada = new SADA(base);
    expect(sada.config).toMatchObject({
      window: 128,
      sinks: 4,
      stride: 8,
      chunkSize: 64,
      layers: [6, 7, 8, 9, 10, 11],
    });
    const { stateBytes } = await sada.evaluate(tokensOf(300));
    expect(stateBytes / (12 * 4 * (2 * 64 + 2))).toBeLessThan(132 + 5);
  });

  it('holds as many bytes after ten times the tokens', async () => {
    const sada = active(baseOf());
    const [short, long] = [await sada.evaluate(tokensOf(33)), await sada.evaluate(tokensOf(321))];
    // For each layer: 9 slots of key, value, position and score; an open summary of 3 × 4 with its 3 × 2 sums; 3 states.
    expect([short.stateBytes, long.stateBytes]).toEqual(new Array(2).fill(4 * 2 * (9 * 10 + 18 + 3 * 12)));
    expect(long.targets).toBe(320);
    expect(sada.absorb(tokensOf(30)).bytes).toBe(sada.absorb(tokensOf(3)).bytes);
  });
});
