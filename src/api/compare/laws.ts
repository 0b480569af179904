/** The laws that every attention type obeys. The tests hold the built-in types to the same ones. */
import { messageOf } from '../../data/options';
import { Random } from '../../data/random';
import { isRecord } from '../../data/storage/storage';
import { Decoder } from '../../inference/decoder';
import { valueAndGradients } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import { createAttention } from '../../layers/attention/layers';
import {
  type AttentionConfig,
  type AttentionName,
  attentionTypes,
  resolveAttention,
} from '../../layers/attention/registry';
import { readAndDispose } from '../../ops/read';
import { CausalLM } from '../text/causal-lm';

export interface Law {
  name: string;
  /** Rejects if the law is broken. */
  check(): Promise<void>;
}

const [dim, heads, length] = [8, 2, 21];
const tolerance = 1e-4;
const tokensOf = (x: tf.Tensor, start: number, size: number) => tf.slice(x, [0, start], [-1, size]);

function randomTensor(shape: number[], seed: number, std = 1): tf.Tensor {
  const random = new Random(seed);
  const values = Float32Array.from({ length: tf.util.sizeFromShape(shape) }, () => std * random.normal());
  return tf.tensor(values, shape);
}

function ensure(holds: boolean, otherwise: string): void {
  if (!holds) throw new Error(otherwise);
}

/** Each value must be within `limit` of the expected, relative to the largest expected value (or to 1). */
function ensureClose(actual: ArrayLike<number>, expected: Float32Array, limit: number): void {
  ensure(actual.length === expected.length, `there are ${actual.length} values in place of ${expected.length}`);
  const scale = expected.reduce((most, value) => Math.max(most, Math.abs(value)), 1);
  const at = expected.findIndex((value, i) => !(Math.abs(actual[i] - value) <= limit * scale));
  ensure(at < 0, `a value is ${actual[at]} in place of ${expected[at]}`);
}

/** The values of the tensors that `compute` gives. Nothing that it makes is left. */
const valuesOf = (compute: () => tf.Tensor[]) => Promise.all(tf.tidy(compute).map(readAndDispose));

/** Lends `use` something that holds tensors, and checks that they all go with it. */
async function using<T extends { dispose(): unknown }>(make: () => T, use: (made: T) => Promise<void>): Promise<void> {
  const before = tf.memory().numTensors;
  const made = make();
  try {
    await use(made);
  } finally {
    made.dispose();
  }
  const left = tf.memory().numTensors - before;
  ensure(left === 0, `${left} tensors were left behind`);
}

/** Saves a tfjs model to memory and loads it again. */
export async function reloaded(model: tf.LayersModel): Promise<tf.LayersModel> {
  let artifacts: tf.io.ModelArtifacts = {};
  await model.save(
    tf.io.withSaveHandler(async (saved) => {
      artifacts = { ...saved, modelTopology: JSON.parse(JSON.stringify(saved.modelTopology)) };
      return { modelArtifactsInfo: tf.io.getModelArtifactsInfoForJSON(saved) };
    }),
  );
  return tf.loadLayersModel(tf.io.fromMemory(artifacts));
}

type Apply = (x: tf.Tensor, options?: { mask?: tf.Tensor; training?: boolean }) => tf.Tensor;
type LayerLaw = (apply: Apply, model: tf.LayersModel) => Promise<void>;

const noFuture: LayerLaw = async (apply) => {
  for (const cut of [1, 10]) {
    const [expected, ...others] = await valuesOf(() => {
      const x = randomTensor([1, length, dim], 1);
      const prefix = tokensOf(x, 0, cut);
      const changed = tf.concat([prefix, randomTensor([1, length - cut, dim], 2, 30)], 1);
      return [x, changed, prefix].map((input) => tokensOf(apply(input), 0, cut));
    });
    for (const actual of others) ensureClose(actual, expected, tolerance);
  }
};

const mixing: LayerLaw = async (apply) => {
  const [[difference]] = await valuesOf(() => {
    const x = randomTensor([1, length, dim], 1);
    const other = tf.concat([randomTensor([1, 10, dim], 2), tokensOf(x, 10, length - 10)], 1);
    return [tf.max(tf.abs(tokensOf(tf.sub(apply(x), apply(other)), 10, length - 10)))];
  });
  ensure(difference > 10 * tolerance, `the largest change is ${difference}`);
};

const padding: LayerLaw = async (apply) => {
  const [all, alone, ...padded] = await valuesOf(() => {
    const [x, junk] = [randomTensor([1, 14, dim], 1), randomTensor([1, 7, dim], 2, 10)];
    const batch = tf.concat([tf.concat([junk, x], 1), tf.concat([x, junk], 1), randomTensor([2, length, dim], 3, 5)]);
    const rows = [(i: number) => i >= 7, (i: number) => i < 14, () => true, () => false];
    const y = apply(batch, { mask: tf.tensor2d(rows.map((real) => Array.from({ length }, (_, i) => real(i)))) });
    return [y, apply(x), tf.slice(y, [0, 7], [1, 14]), tf.slice(y, [1, 0], [1, 14])];
  });
  for (const actual of padded) ensureClose(actual, alone, tolerance);
  ensure(all.every(Number.isFinite), 'padding gets outputs that are not finite');
};

const finiteAt =
  (size: number): LayerLaw =>
  async (apply, model) => {
    const x = randomTensor([2, size, dim], size);
    const mask = tf.tensor2d([new Array(size).fill(true), Array.from({ length: size }, (_, i) => i % 2 === 1)]);
    // No `tf.tidy` is around these calls, since it would hide what they leak.
    const y = apply(x);
    const { value, gradients } = valueAndGradients(
      () => tf.sum(tf.square(apply(x, { mask, training: true }))),
      [x, ...model.trainableWeights.map((weight) => weight.read())],
    );
    const results = await Promise.all([y, value, ...gradients.flatMap((one) => one ?? [])].map(readAndDispose));
    tf.dispose([x, mask]);
    ensure(tf.util.arraysEqual(y.shape, x.shape), `the output has the shape [${y.shape}]`);
    ensure(
      results.every((values) => values.every(Number.isFinite)),
      'a value is NaN or infinite',
    );
    ensure(size <= 2 || (Boolean(gradients[0]) && results[2].some(Boolean)), 'no gradient reaches the input');
  };

const reloading: LayerLaw = async (_, model) => {
  tf.tidy(() => model.setWeights(model.getWeights().map((w, i) => tf.add(w, randomTensor(w.shape, i, 0.1)))));
  const copy = await reloaded(model);
  try {
    const predict = (one: tf.LayersModel) => one.predict(randomTensor([2, length, dim], 1)) as tf.Tensor;
    const [actual, expected] = await valuesOf(() => [copy, model].map(predict));
    ensureClose(actual, expected, 1e-6);
  } finally {
    copy.dispose();
  }
};

function layerLaws(config: AttentionConfig, causal: boolean): Law[] {
  const law = (name: string, hold: LayerLaw, dropout = 0): Law => ({
    name: `${causal ? 'causal' : 'bidirectional'}: ${name}`,
    check() {
      const layer = createAttention({ ...config, dim, heads, causal, dropout, seed: 3 });
      const inputs = tf.input({ shape: [null, dim] });
      return using(
        () => tf.model({ inputs, outputs: layer.apply(inputs) as tf.SymbolicTensor }),
        (model) => hold((x, options = {}) => layer.apply(x, options) as tf.Tensor, model),
      );
    },
  });
  return [
    ...(causal ? [law('a later token never changes an earlier output', noFuture)] : []),
    law('other tokens change an output', mixing),
    law('padding on either side and batch neighbours change nothing', padding),
    ...[1, 2, 67].map((size) => law(`outputs and gradients are finite at length ${size}`, finiteAt(size), 0.1)),
    law('a saved and loaded layer gives the same output', reloading),
  ];
}

/** How many tokens each of two sequences is fed in each pass. */
const feeds = [
  [7, 3],
  [1, 1],
  [1, 0],
  [9, 7],
  [1, 1],
  [2, 0],
];

function decodingLaw(attention: AttentionConfig, positions: 'learned' | 'rotary'): Law {
  const vocabularySize = 11;
  const options = { vocabularySize, dim, heads, layers: 2, maxLength: 32, positions, embeddingNorm: true, attention };
  const sequences = [length, 12].map((size, i) =>
    Array.from({ length: size }, (_, j) => (j * j + 3 * i + (j >> 1)) % vocabularySize),
  );
  const hold = async (model: CausalLM) => {
    const decoder = new Decoder(model.network, [0, 0]);
    const logits: number[][] = [[], []];
    try {
      for (const sizes of feeds) {
        const pieces = sequences.map((tokens, i) => tokens.slice(decoder.lengths[i], decoder.lengths[i] + sizes[i]));
        const values = await decoder.each(pieces);
        logits[0].push(...values.subarray(0, vocabularySize * sizes[0]));
        logits[1].push(...values.subarray(vocabularySize * sizes[0]));
      }
    } finally {
      decoder.dispose();
    }
    for (const [i, ids] of sequences.entries()) ensureClose(logits[i], await readAndDispose(model.logits(ids)), 2e-5);
  };
  return {
    name: `decoding over a cache equals the full pass, with ${positions} positions`,
    check: () => using(() => new CausalLM(options), hold),
  };
}

/** The laws for each direction that a type supports. Each also fails if a tensor leaks. */
export function lawsOf(config: AttentionConfig): Law[] {
  const { causal, bidirectional, cache } = attentionTypes[config.type];
  return [
    ...(causal ? layerLaws(config, true) : []),
    ...(bidirectional ? layerLaws(config, false) : []),
    ...(causal && cache ? [decodingLaw(config, 'learned'), decodingLaw(config, 'rotary')] : []),
  ];
}

/**
 * Holds an attention type to the laws on the current backend, with sequences of about 20 tokens. It rejects with every
 * law that is broken, and otherwise resolves to the names of those that were checked.
 */
export async function checkAttention(attention: AttentionName | AttentionConfig): Promise<string[]> {
  const config = (isRecord(attention) ? attention : { type: attention }) as AttentionConfig;
  resolveAttention(config, attentionTypes[config.type]?.causal ?? true);
  const laws = lawsOf(config);
  const broken: string[] = [];
  for (const { name, check } of laws) {
    try {
      await check();
    } catch (error) {
      broken.push(`\n- ${name}, but ${messageOf(error)}`);
    }
  }
  if (broken.length > 0)
    throw new Error(`${config.type} attention breaks ${broken.length} of ${laws.length} laws:${broken.join('')}`);
  return laws.map(({ name }) => name);
}
