// SADA by name on held-out text, beside the window of equal bytes, the full context and controls without a memory.
//   LONGSPAN_DATA=DIR npx tsx experiments/pretrained/sada.ts MODEL WORK_FOLDER train|validation|test ROW...
// WORK_FOLDER keeps the adapters, their checkpoints, the frozen blocks' work and each row's losses.
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { type CausalLM, loadModel, SADA, useBackend } from '../../src';
import { slotBytes } from '../../src/inference/slots';
import type { Cache } from '../../src/layers/pass';
import { featureHooks, withLayers } from '../../src/layers/sada/features';
import { slidingPass } from '../../src/models/sada';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { anglesOf, rotate } from '../../src/ops/rotary';
import { chosenRows, dataPath, run } from '../command';
import { rememberFrozen } from './sada-frozen';

const books = ['books/moby-dick.txt', 'books/pride-and-prejudice.txt'];
const seen = [...books, 'wikitext-2/valid.txt'];
/** Settings are chosen on `validation`. The test adds plays, a kind of text that the adapters never saw. */
const parts = {
  train: { files: seen, from: 0.02, to: 0.78, passages: 20, length: 512 },
  validation: { files: seen, from: 0.8, to: 0.85, passages: 3, length: 512 },
  test: {
    files: [...books, 'wikitext-2/test.txt', 'tinyshakespeare/input.txt'],
    ...{ from: 0.86, to: 0.97, passages: 4, length: 1024 },
  },
};

const nextToken = { mseWeight: 0, klWeight: 0, lmWeight: 1 };
/** Blind adapters get the same features whatever the text, so all they can learn is a fixed change of the weights. */
const recipes = {
  distilled: { blind: false, losses: {} },
  'distilled-blind': { blind: true, losses: {} },
  'next-token': { blind: false, losses: nextToken },
  'next-token-blind': { blind: true, losses: nextToken },
};

/** Evenly spaced passages, from the texts in turn. Each has one more token, as its last target. */
function passagesOf(base: CausalLM, { files, from, to, passages, length }: typeof parts.train): Int32Array[] {
  const texts = files.map((file) => readFileSync(dataPath(file), 'utf8'));
  return Array.from({ length: passages }, (_, i) => from + ((to - from) * i) / passages).flatMap((share) =>
    texts.map((text) => base.encode(text.slice(share * text.length).slice(0, 8 * length)).slice(0, length + 1)),
  );
}

function blindfold(sada: SADA, blind: boolean): SADA {
  const absorb = sada.adapters.absorb.bind(sada.adapters);
  if (blind) sada.adapters.absorb = (layer, features, ...rest) => absorb(layer, tf.fill(features.shape, 1), ...rest);
  return sada;
}

/**
 * The strongest plain window: it slides a token at a time, so it is always full. A mask hides what is too far back, and
 * each sink is given again, moved on, wherever its last copy would drop out of sight.
 */
function slidingWindow({ network: { body } }: CausalLM, tokens: Int32Array, window: number, sinks: number) {
  const copies = Array.from({ length: sinks * Math.floor(tokens.length / window) }, (_, i) => ({
    sink: i % sinks,
    move: window * Math.floor(i / sinks),
  }));
  const positions = [...tokens.keys(), ...copies.map(({ sink, move }) => sink + move + window)];
  const cache: Cache = {
    append(layer, k, v) {
      const again = (x: tf.Tensor4D) =>
        tf.gather(
          x,
          copies.map(({ sink }) => sink),
          2,
        );
      const moves = tf.tensor2d([copies.map(({ move }) => move)]);
      const frequencies = body.frequenciesOf(layer);
      const moved = frequencies ? rotate(again(k), anglesOf(moves, frequencies)) : again(k);
      return {
        k: tf.concat([k, moved], 2),
        v: tf.concat([v, again(v)], 2),
        positions: tf.tensor3d(positions, [1, 1, positions.length], 'int32'),
      };
    },
    state: (_, create) => create(),
  };
  return body.forward([tokens], { cache, window }).hidden;
}

const bytesPerToken = ({ config: { layers, keyHeads, headDim } }: CausalLM) =>
  layers * keyHeads * slotBytes([headDim, headDim]);

const mean = (values: readonly number[]) => values.reduce((a, b) => a + b) / values.length;

/** The mean of a − b, and its standard error over the passages. */
function difference(a: readonly number[], b: readonly number[]): string {
  const all = a.map((value, i) => value - b[i]);
  const error = Math.sqrt(mean(all.map((value) => (value - mean(all)) ** 2)) / (all.length - 1));
  return `${mean(all).toFixed(4)} ± ${error.toFixed(4)}`;
}

async function train(base: CausalLM, folder: string, names: string[]) {
  const examples = passagesOf(base, parts.train).map((tokens) => ({
    tokens,
    scored: Uint8Array.from(tokens, () => 1),
  }));
  for (const [name, { blind, losses }] of chosenRows(recipes, names)) {
    const out = join(folder, name);
    await blindfold(new SADA(base), blind).fit(examples, {
      ...losses,
      ...{ out, saveEvery: 10, resume: existsSync(join(out, 'config.json')) },
      onStep: ({ step, loss }) => console.log(name, step, loss.toFixed(4)),
    });
  }
}

async function score(plain: SADA, part: 'validation' | 'test', folder: string, names: string[], bytes: number) {
  const { base, config } = plain;
  const { body } = base.network;
  const passages = passagesOf(base, parts[part]);
  const inputs = passages.map((tokens) => tokens.subarray(0, -1));
  const slotsIn = (size: number) => Math.ceil(size / bytesPerToken(base));
  const slots = slotsIn(bytes);
  console.log(`SADA holds ${bytes} bytes, as do ${slots} tokens; its adapters have ${plain.parameterCount} weights`);

  const own = ({ adapters }: SADA, i: number) => slidingPass(body, adapters, [inputs[i]]).hidden;
  const borrowed = ({ adapters }: SADA, i: number, donor: number) =>
    withLayers((features) => {
      const hooks = featureHooks(config, features);
      tf.tidy(() => void slidingPass(body, adapters, [inputs[donor % inputs.length]], { hooks }));
      return slidingPass(body, adapters, [inputs[i]], { features }).hidden;
    });
  const rows: Record<string, (i: number) => tf.Tensor2D> = {
    'equal-bytes': (i) => slidingWindow(base, inputs[i], slots - config.sinks, config.sinks),
    // The adapters' weights are shared by all streams, but a single stream could have had their bytes too.
    'equal-with-weights': (i) =>
      slidingWindow(base, inputs[i], slotsIn(bytes + 4 * plain.parameterCount) - config.sinks, config.sinks),
    'equal-no-sinks': (i) => slidingWindow(base, inputs[i], slots, 0),
    'equal-one-sink': (i) => slidingWindow(base, inputs[i], slots - 1, 1),
    full: (i) => body.forward([inputs[i]]).hidden,
    untrained: (i) => own(plain, i),
  };
  for (const [name, { blind }] of Object.entries(recipes)) {
    if (!names.some((row) => row.replace('-other-text', '') === name)) continue;
    const sada = blindfold(await SADA.load(join(folder, name), base), blind);
    rows[name] = (i) => own(sada, i);
    if (!blind) rows[`${name}-other-text`] = (i) => borrowed(sada, i, i + 1 + (i % 2));
  }

  // Only the tokens that have lost some of their context are scored.
  const lossOf = (hidden: tf.Tensor2D, tokens: Int32Array) => {
    const targets = tf.tensor1d(tokens.slice(config.window + 1), 'int32');
    return tf.div(
      linearCrossEntropy({ ...base.network.predict(tf.slice(hidden, config.window)), targets }).sum,
      targets.size,
    );
  };
  const results: Record<string, number[]> = {};
  console.log(`${'row'.padEnd(24)}loss    gain over equal-bytes, and over the same adapters with their own memory`);
  for (const [name, hiddenOf] of chosenRows(rows, [...new Set(['equal-bytes', ...names])])) {
    const path = join(folder, `${name}-${part}.json`);
    const compute = () => passages.map((tokens, i) => tf.tidy(() => lossOf(hiddenOf(i), tokens).dataSync()[0]));
    if (!existsSync(path)) writeFileSync(path, JSON.stringify(compute()));
    const losses: number[] = JSON.parse(readFileSync(path, 'utf8'));
    const twin = results[name.replace(/-(blind|other-text)$/, '')];
    results[name] = losses;
    const gains = [results['equal-bytes'], twin].flatMap((other) => (other ? [difference(other, losses)] : []));
    console.log(`${name.padEnd(24)}${mean(losses).toFixed(4)}  ${gains.join('   ')}`);
  }
}

run(async ([path, folder, stage, ...names]) => {
  if (stage !== 'train' && stage !== 'validation' && stage !== 'test')
    throw new Error('Usage: sada.ts MODEL WORK_FOLDER train|validation|test ROW...');
  console.log(`backend ${await useBackend('auto')}`);
  const base = await loadModel(path, { kind: 'CausalLM' });
  const plain = new SADA(base);
  // By then a stream holds all that it ever will.
  const stream = () => plain.evaluate(passagesOf(base, parts.test)[0].subarray(0, 2 * plain.config.window + 1));
  const bytes = stage !== 'train' ? (await stream()).stateBytes : 0;
  rememberFrozen(plain, join(folder, 'frozen'));
  await (stage === 'train' ? train(base, folder, names) : score(plain, stage, folder, names, bytes));
});
