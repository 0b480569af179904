/** Runs a sparse selector on given heads, without projections. */
import * as tf from '@tensorflow/tfjs';
import { CausalLM } from '../../../src';
import { anchorSelector } from '../../../src/layers/attention/anchor';
import { anchorSettings } from '../../../src/layers/attention/anchor/options';
import { flashPrefillSelector } from '../../../src/layers/attention/flash-prefill';
import { flashPrefillSettings } from '../../../src/layers/attention/flash-prefill/options';
import { keysOf } from '../../../src/layers/attention/multi-head';
import { resolveAttention } from '../../../src/layers/attention/registry';
import { selectedMechanism } from '../../../src/layers/attention/sparse';
import { align } from '../../../src/layers/attention/sparse/aligned';
import { DensityMeter } from '../../../src/layers/attention/sparse/density';
import { joined } from '../../../src/layers/attention/sparse/selector';
import { stemSelector } from '../../../src/layers/attention/stem';
import { stemSettings } from '../../../src/layers/attention/stem/options';
import { Layout } from '../../../src/layers/layout';
import { attention } from '../../../src/ops/attention';
import { randomTensor, read } from '../../support/reference';

const selectors = {
  stem: (host, options) => stemSelector(host, stemSettings(options)),
  'flash-prefill': (host, options) => flashPrefillSelector(host, flashPrefillSettings(options)),
  anchor: (host, options) => anchorSelector(host, anchorSettings(options)),
};

const hostOf = ({ q }, causal) => ({ layer: 0, heads: q.shape[1], causal });
const selectorOf = (config, heads, causal) =>
  selectors[config.type](hostOf(heads, causal), resolveAttention(config, causal));

/** One head of width 1. */
export const line = (values) => tf.tensor4d(values, [1, 1, values.length, 1]);

/** Four query heads over two key heads. */
export const randomHeads = (length, dim = 4) => ({
  q: randomTensor([1, 4, length, dim], 1, 2),
  k: randomTensor([1, 2, length, dim], 2, 2),
  v: randomTensor([1, 2, length, dim], 3),
});

export const alignedHeads = (heads, size) => align(heads, Layout.packed([heads.q.shape[2]]), size).tokens;

export function attendWith(config, heads, { causal = true, hooks = undefined, mask = undefined } = {}) {
  const pass = { layout: Layout.padded(1, heads.q.shape[2], mask), hooks };
  const mechanism = selectedMechanism(hostOf(heads, causal), selectorOf(config, heads, causal));
  return mechanism(heads.q, keysOf(0, heads.k, heads.v, pass), pass);
}

export async function run(config, heads, options = {}) {
  const meter = new DensityMeter();
  const out = await read(tf.tidy(() => attendWith(config, heads, { ...options, hooks: meter.hooks })));
  return { out, density: await meter.read() };
}

export const dense = ({ q, k, v }, causal = true) => read(attention(q, k, v, { causal }));

/** By head and group: the real keys that are listed, in ascending order, repeats included. */
export async function keptKeys(config, heads, causal = true) {
  const selector = selectorOf(config, heads, causal);
  const runs = tf.tidy(() => joined(selector.select(alignedHeads(heads, selector.groupSize))).runs);
  const keysIn = (list) =>
    list
      .flatMap(([start, count]) => Array.from({ length: count }, (_, i) => start + i))
      .filter((key) => key < heads.q.shape[2])
      .sort((a, b) => a - b);
  return (await runs.array())[0].map((groups) => groups.map(keysIn));
}

export const keptBlocks = async (config, heads, causal = true) =>
  (await keptKeys(config, heads, causal)).map((groups) =>
    groups.map((keys) => keys.filter((key) => key % config.blockSize === 0).map((key) => key / config.blockSize)),
  );

export const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
export const mean = (rows) => rows[0].map((_, c) => rows.reduce((sum, row) => sum + row[c], 0) / rows.length);
export const logSumExp = (values) => {
  const peak = Math.max(...values);
  return peak + Math.log(values.reduce((sum, value) => sum + Math.exp(value - peak), 0));
};
export const range = (count) => Array.from({ length: count }, (_, i) => i);
export const inBlocks = (rows, size) =>
  range(Math.ceil(rows.length / size)).map((i) => rows.slice(i * size, (i + 1) * size));

/** Each query head's own queries, keys and values, as nested arrays. */
export async function plainHeads({ q, k, v }) {
  const [[queries], [keys], [values]] = await Promise.all([q, k, v].map((x) => x.array()));
  const sharing = queries.length / keys.length;
  return queries.map((q, h) => ({ q, k: keys[Math.floor(h / sharing)], v: values[Math.floor(h / sharing)] }));
}

/** Rotary, with grouped heads, and with weights large enough for attention to be uneven. */
export function sharpModel(attention, layers = 2) {
  const model = new CausalLM({ vocabularySize: 11, dim: 16, heads: 4, keyHeads: 2, layers, seed: 1, attention });
  for (const [i, weight] of [...model.weights.values()].entries())
    if (weight.rank === 2) tf.tidy(() => weight.assign(randomTensor(weight.shape, i, 0.4)));
  return model;
}
