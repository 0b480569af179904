/** The laws that every attention type obeys, on every backend. */
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { attentionTypes, CausalLM, createAttention } from '../../src';
import { Decoder } from '../../src/inference/decoder';
import { valueAndGradients } from '../../src/kernels/autodiff';
import { describeBackends } from './backends';
import { expectClose, randomTensor, read } from './reference';

const [dim, heads, length] = [8, 2, 21];
const tolerance = 1e-4;
const tokensOf = (x, start, size) => tf.slice(x, [0, start], [-1, size]);

/** Saves a tfjs model to memory and loads it again. */
export async function reloaded(model) {
  let artifacts: tf.io.ModelArtifacts;
  await model.save(
    tf.io.withSaveHandler(async (saved) => {
      artifacts = { ...saved, modelTopology: JSON.parse(JSON.stringify(saved.modelTopology)) };
      return { modelArtifactsInfo: tf.io.getModelArtifactsInfoForJSON(saved) };
    }),
  );
  return tf.loadLayersModel(tf.io.fromMemory(artifacts));
}

function layerLaws(config, causal) {
  const make = (more = {}) => createAttention({ ...config, dim, heads, causal, seed: 3, ...more });

  it.runIf(causal)('never lets a later token change an earlier output', async () => {
    const [layer, x] = [make(), randomTensor([1, length, dim], 1)];
    const whole = layer.apply(x);
    for (const cut of [1, 10]) {
      const prefix = tokensOf(x, 0, cut);
      const changed = layer.apply(tf.concat([prefix, randomTensor([1, length - cut, dim], 2, 30)], 1));
      const expected = await read(tokensOf(whole, 0, cut));
      expectClose(await read(tokensOf(changed, 0, cut)), expected, tolerance);
      expectClose(await read(layer.apply(prefix)), expected, tolerance);
    }
  });

  it('lets other tokens change an output', async () => {
    const [layer, x] = [make(), randomTensor([1, length, dim], 1)];
    const other = tf.concat([randomTensor([1, 10, dim], 2), tokensOf(x, 10, length - 10)], 1);
    const [difference] = await read(
      tf.max(tf.abs(tokensOf(tf.sub(layer.apply(x), layer.apply(other)), 10, length - 10))),
    );
    expect(difference).toBeGreaterThan(10 * tolerance);
  });

  it('is unchanged by padding on either side and by batch neighbours', async () => {
    const [layer, x, junk] = [make(), randomTensor([1, 14, dim], 1), randomTensor([1, 7, dim], 2, 10)];
    const batch = tf.concat([tf.concat([junk, x], 1), tf.concat([x, junk], 1), randomTensor([2, length, dim], 3, 5)]);
    const rows = [(i) => i >= 7, (i) => i < 14, () => true, () => false];
    const y = layer.apply(batch, { mask: tf.tensor2d(rows.map((real) => Array.from({ length }, (_, i) => real(i)))) });
    const alone = await read(layer.apply(x));
    expectClose(await read(tf.slice(y, [0, 7], [1, 14])), alone, tolerance);
    expectClose(await read(tf.slice(y, [1, 0], [1, 14])), alone, tolerance);
    expect((await read(y)).every(Number.isFinite)).toBe(true);
  });

  it.each([1, 2, 67])('gives finite outputs and gradients at length %i, and leaks nothing', async (size) => {
    const x = randomTensor([2, size, dim], size);
    const mask = tf.tensor2d([new Array(size).fill(true), Array.from({ length: size }, (_, i) => i % 2 === 1)]);
    const before = tf.memory().numTensors;
    const layer = make({ dropout: 0.1 });
    const y = layer.apply(x);
    expect(y.shape).toEqual(x.shape);
    const weights = layer.trainableWeights.map((weight) => weight.read());
    const { value, gradients } = valueAndGradients(
      () => tf.sum(tf.square(layer.apply(x, { mask, training: true }))),
      [x, ...weights],
    );
    const results = await Promise.all([y, value, ...gradients.filter(Boolean)].map(read));
    for (const values of results) expect(values.every(Number.isFinite)).toBe(true);
    if (size > 2) expect(results[2].some((gradient) => gradient !== 0)).toBe(true);
    layer.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });

  it('gives the same output after it is saved and loaded', async () => {
    const input = tf.input({ shape: [null, dim] });
    const model = tf.model({ inputs: input, outputs: make().apply(input) });
    model.setWeights(model.getWeights().map((weight, i) => tf.add(weight, randomTensor(weight.shape, i, 0.1))));
    const x = randomTensor([2, length, dim], 1);
    expectClose(await read((await reloaded(model)).predict(x)), await read(model.predict(x)), 1e-6);
  });
}

function decodingLaw(config) {
  it.each(['learned', 'rotary'])('decodes over a cache as the full pass does, with %s positions', async (positions) => {
    const before = tf.memory().numTensors;
    const model = new CausalLM({
      vocabularySize: 11,
      dim,
      heads,
      layers: 2,
      maxLength: 32,
      positions,
      embeddingNorm: true,
      attention: config,
    });
    const sequences = [length, 12].map((size, i) =>
      Array.from({ length: size }, (_, j) => (j * j + 3 * i + (j >> 1)) % 11),
    );
    const decoder = new Decoder(model.network, [0, 0]);
    const logits = [[], []];
    for (const sizes of [
      [7, 3],
      [1, 1],
      [1, 0],
      [9, 7],
      [1, 1],
      [2, 0],
    ]) {
      const pieces = sequences.map((tokens, i) => tokens.slice(decoder.lengths[i], decoder.lengths[i] + sizes[i]));
      const values = [...(await decoder.each(pieces))];
      logits[0].push(...values.slice(0, 11 * sizes[0]));
      logits[1].push(...values.slice(11 * sizes[0]));
    }
    for (const [i, tokens] of sequences.entries()) expectClose(logits[i], await read(model.logits(tokens)), 2e-5);
    decoder.dispose();
    model.dispose();
    expect(tf.memory().numTensors).toBe(before);
  });
}

/** Checks one attention type, with these options, in each direction that it supports. Sequences are about 20 long. */
export function describeLaws(config) {
  const supports = attentionTypes[config.type];
  describeBackends(`laws for ${JSON.stringify(config)}`, () => {
    if (supports.causal) describe('causal', () => layerLaws(config, true));
    if (supports.bidirectional) describe('bidirectional', () => layerLaws(config, false));
    if (supports.causal && supports.cache) decodingLaw(config);
  });
}
