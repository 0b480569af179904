/** Seeded fuzzing of saved folders: a damaged one works or is refused in our own words, and leaves no tensor behind. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { LISARecommender, loadModel } from '../../src';
import { OtherBaseError } from '../../src/api/load-adapters';
import { checkTensors, own } from '../api/support';
import { kinds, samples } from '../formats/kinds';
import { bertTensors, gpt2Tensors, llamaTensors, writeFolder } from '../models/folders';
import { published } from '../models/published';
import { fuzzCases, pickWith } from '../support/fuzzing';
import { headerBytes, jsonBytes, serve } from './support';

checkTensors();

const numbers = [0, 1, 2, 3, -1, 0.5, 1000, 2 ** 24, 2 ** 31, 2 ** 32 + 1, 2 ** 53, 1e300];
const strangers = [
  undefined,
  null,
  true,
  '',
  'x',
  '__proto__',
  '../x',
  'a\0.safetensors',
  [],
  [[]],
  [0],
  {},
  ...numbers,
];

/** The JSON with one value, at any depth, replaced or removed. */
function edited(json, random) {
  const pick = pickWith(random);
  const places = [];
  const walk = (parent, key) => {
    places.push([parent, key]);
    const value = parent[key];
    if (typeof value === 'object' && value) for (const inner of Object.keys(value)) walk(value, inner);
  };
  const root = { json };
  walk(root, 'json');
  const [parent, key] = pick(places);
  const value = parent[key];
  const near = { number: [value + 1, value - 1, ...numbers], boolean: [!value] }[typeof value];
  const reshaped = Array.isArray(value) && [value.slice(1), value.toReversed(), [...value, 1], [...value, value[0]]];
  parent[key] = pick((random.below(3) > 0 && (near || reshaped)) || strangers);
  return root.json;
}

function damaged(name, bytes, random) {
  const choice = random.below(8);
  if (choice === 0) return Buffer.concat([bytes, Buffer.alloc(1 + random.below(8), random.below(256))]);
  if (choice > 2 && name.endsWith('.json')) return jsonBytes(edited(JSON.parse(bytes), random));
  if (choice > 2 && name.endsWith('.safetensors')) {
    const start = 8 + Number(bytes.readBigUInt64LE());
    return Buffer.concat([headerBytes(edited(JSON.parse(bytes.subarray(8, start)), random)), bytes.subarray(start)]);
  }
  const copy = Buffer.from(bytes);
  copy[random.below(choice === 1 ? Math.min(20, bytes.length) : bytes.length)] ^= 1 << random.below(8);
  return copy;
}

/** Whether `use` was refused. A TypeError, a RangeError or a message of tfjs's is not a refusal. */
async function isRefused(use, label) {
  const before = tf.memory().numTensors;
  const error = await use().then(
    () => undefined,
    (error) => error,
  );
  if (
    error &&
    (![Error, OtherBaseError].includes(error.constructor) ||
      !/\.$/.test(error.message) ||
      /node_modules/.test(error.stack.split('\n    at ')[1]))
  )
    throw new Error(`${label}: ${error.message}`, { cause: error });
  expect(tf.memory().numTensors, `tensors left by ${label}`).toBe(before);
  return error !== undefined;
}

async function fuzz(label, folder, use) {
  const sound = new Map(readdirSync(folder).map((name) => [name, readFileSync(join(folder, name))]));
  const files = new Map(sound);
  serve(folder, files);
  expect(await isRefused(use, 'the sound folder')).toBe(false);
  const withFile = (name, bytes, what) => {
    files.set(name, bytes);
    return isRefused(use, `${name}, ${what}`).finally(() => files.set(name, sound.get(name)));
  };

  const names = [...sound.keys()].filter((name) => name !== 'user.state');
  for (const name of names) {
    const { length } = sound.get(name);
    for (const size of [0, 7, length >> 1, length - 2])
      expect(await withFile(name, sound.get(name).subarray(0, size), `cut to ${size}`), `${name} cut to ${size}`).toBe(
        true,
      );
    expect(await withFile(name, undefined, 'missing'), `${name} missing`).toBe(true);
  }
  // Tokenizers have a fuzz test of their own.
  const targets = names.filter((name) => !name.startsWith('tokenizer'));
  let refusals = 0;
  for (const [i, random] of fuzzCases(label, 40).entries()) {
    const name = pickWith(random)(targets);
    refusals += Number(await withFile(name, damaged(name, sound.get(name), random), `case ${i}`));
  }
  expect(refusals).toBeGreaterThan(10);
}

it.each(Object.keys(kinds))('a damaged %s', (kind) =>
  fuzz(kind, join(samples, kind), () => kinds[kind].predict(join(samples, kind))),
);

const sizes = { hidden_size: 4, intermediate_size: 6, num_hidden_layers: 1, num_attention_heads: 2, vocab_size: 5 };
const llama = { ...published['Llama-3.2-1B'], ...sizes, num_key_value_heads: 1, head_dim: 2 };
const bert = { ...published['bert-base-uncased'], ...sizes, max_position_embeddings: 4 };
const classifier = { ...bert, architectures: ['BertForSequenceClassification'], id2label: { 0: 'no', 1: 'yes' } };
const gpt2 = { ...published.gpt2, n_embd: 4, n_layer: 1, n_head: 2, n_positions: 4, vocab_size: 5 };

it.each([
  ['Llama in shards', llama, llamaTensors, { shards: 2, dtype: 'BF16' }],
  ['BERT', bert, bertTensors, { dtype: 'F16' }],
  ['BERT classifier', classifier, bertTensors, {}],
  ['GPT-2', gpt2, gpt2Tensors, {}],
])('a damaged Hugging Face %s', (label, config, tensorsOf, layout) => {
  const folder = writeFolder(config, tensorsOf(config), layout);
  return fuzz(label, folder, async () => {
    const model = await loadModel(folder);
    try {
      model.hiddenStates([1, 2]).dispose();
    } finally {
      model.dispose();
    }
  });
});

it("a damaged user's state", async () => {
  const served = own(await LISARecommender.load(join(samples, 'LISA')));
  const state = readFileSync(join(samples, 'LISA', 'user.state'));
  const use = (bytes) => async () => served.recommendFor(await served.observe(bytes, ['b']));
  for (let size = 0; size < state.length; size++)
    expect(await isRefused(use(state.subarray(0, size)), `cut to ${size}`)).toBe(true);
  let refusals = 0;
  for (const [i, random] of fuzzCases('state', 100).entries())
    refusals += Number(await isRefused(use(damaged('state', state, random)), `case ${i}`));
  expect(refusals).toBeGreaterThan(20);
});
