// SADA on held-out text, beside the full context, the plain window and three controls.
//   LONGSPAN_DATA=DIR npx tsx experiments/sada/main.ts WORK_FOLDER [validation|test]
// What is trained is kept in WORK_FOLDER and reused. The controls reach inside the library, hence the imports.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { type CausalLM, SADA, type SADAExample, useBackend } from '../../src';
import { withStreamedFeatures } from '../../src/inference/sada';
import { slidingPass } from '../../src/models/sada';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { readAndDispose } from '../../src/ops/read';
import { host, texts } from './host';

const options = { window: 16, stride: 8, tau: 16 };
const recipe = { maxSteps: 600, batchSize: 8, learningRate: 0.003, warmupSteps: 30, progress: true };
const length = 128;
const perText = 80;

const mean = (values: readonly number[]) => values.reduce((a, b) => a + b) / values.length;
const tokensOf = (base: CausalLM, part: Parameters<typeof texts>[0]) => texts(part).map((text) => base.encode(text));

/** The first sequences of each text, each with one more token as its last target. */
const cut = (all: Int32Array[], size: number, count: number) =>
  all.flatMap((tokens) => Array.from({ length: count }, (_, i) => tokens.subarray(i * size, (i + 1) * size + 1)));

/** Gives the adapters the same features whatever the text, so that all they can learn is to correct the window. */
function blindfold(sada: SADA): SADA {
  const absorb = sada.adapters.absorb.bind(sada.adapters);
  sada.adapters.absorb = (layer, features, ...rest) => absorb(layer, tf.fill(features.shape, 0.1), ...rest);
  return sada;
}

async function trained(folder: string, base: CausalLM, train: () => Promise<SADA>): Promise<SADA> {
  if (!existsSync(folder)) await (await train()).save(folder);
  return SADA.load(folder, base);
}

/** Each sequence's mean loss, from a function that gives the hidden states of the sequences with these indices. */
async function losses(base: CausalLM, sequences: Int32Array[], hiddenOf: (indices: number[]) => tf.Tensor2D) {
  const all: number[] = [];
  for (let start = 0; start < sequences.length; start += 16) {
    const indices = [...sequences.keys()].slice(start, start + 16);
    const rows = tf.tidy(() => {
      const targets = tf.tensor1d(
        indices.flatMap((i) => [...sequences[i].subarray(1)]),
        'int32',
      );
      const scored = linearCrossEntropy({ ...base.network.predict(hiddenOf(indices)), targets });
      return tf.mean(tf.reshape(scored.losses, [indices.length, -1]), 1);
    });
    all.push(...(await readAndDispose(rows)));
  }
  return all;
}

async function compare(sada: SADA, blind: SADA, sequences: Int32Array[], withFull: boolean) {
  const { base } = sada;
  const { network } = base;
  const count = sequences.length / 4;
  const inputs = (indices: number[]) => indices.map((i) => sequences[i].subarray(0, -1));
  const own = ({ adapters }: SADA) =>
    losses(base, sequences, (indices) => slidingPass(network.body, adapters, inputs(indices)).hidden);
  const borrowed = (donorOf: (i: number) => number) =>
    losses(base, sequences, (indices) =>
      withStreamedFeatures(
        network,
        sada.adapters,
        inputs(indices.map(donorOf)),
        (features) => slidingPass(network.body, sada.adapters, inputs(indices), { features }).hidden,
      ),
    );
  const window = await own(new SADA(base, options));
  const full = withFull
    ? await losses(base, sequences, (indices) => network.body.forward(inputs(indices)).hidden)
    : undefined;
  const rows = {
    ...(full && { 'full context': full }),
    'plain window': window,
    SADA: await own(sada),
    'memory from elsewhere in the same text': await borrowed((i) => i - (i % count) + ((i + count / 2) % count)),
    'memory from another text': await borrowed((i) => (i + count * (1 + (i % 3))) % sequences.length),
    'adapters trained without features': await own(blind),
  };
  console.log(
    `\n${sequences.length} sequences of ${sequences[0].length - 1} tokens; gain over the window ± standard error`,
  );
  for (const [name, values] of Object.entries(rows)) {
    const gains = values.map((loss, i) => window[i] - loss);
    const gain = mean(gains);
    const error = Math.sqrt(mean(gains.map((one) => (one - gain) ** 2)) / (gains.length - 1));
    const share = full ? `  ${((100 * gain) / (mean(window) - mean(full))).toFixed(0)}% of the gap` : '';
    console.log(`${name.padEnd(40)}${mean(values).toFixed(4)}  ${gain.toFixed(4)} ± ${error.toFixed(4)}${share}`);
  }
}

/** Of each sequence, 104 tokens are absorbed, 8 stay in view and the rest are predicted. */
const asTask = (tokens: Int32Array): SADAExample => ({
  context: tokens.subarray(0, 104),
  prompt: tokens.subarray(104, 112),
  target: tokens.subarray(112),
});

async function compareAbsorbed(sada: SADA, aligned: SADA, sequences: Int32Array[]) {
  const examples = sequences.map(asTask);
  const count = sequences.length / 4;
  const misled = examples.map((example, i) => ({
    ...example,
    context: examples[(i + count * (1 + (i % 3))) % examples.length].context,
  }));
  const whole = sequences.map((tokens) => ({ tokens, scored: Uint8Array.from(tokens, (_, i) => Number(i >= 112)) }));
  const rows = {
    'full context': await sada.base.evaluate(whole),
    'prompt alone': await new SADA(sada.base, options).evaluateTask(examples),
    'stage I': await sada.evaluateTask(examples),
    'stages I and II': await aligned.evaluateTask(examples),
    'the same, memory from another text': await aligned.evaluateTask(misled),
  };
  console.log('\nAbsorbed once');
  for (const [name, { loss }] of Object.entries(rows)) console.log(`${name.padEnd(40)}${loss.toFixed(4)}`);
}

async function main(folder: string, part: 'validation' | 'test') {
  console.log(`backend ${await useBackend('auto')}, ${part} text`, options, recipe);
  const base = await host(join(folder, 'host'));
  const training = tokensOf(base, 'training');
  const fitted = async (sada: SADA) => {
    await sada.fit(Int32Array.from(training.flatMap((tokens) => [...tokens])), { ...recipe, length });
    return sada;
  };
  const sada = await trained(join(folder, 'sliding'), base, () => fitted(new SADA(base, options)));
  const blind = blindfold(await trained(join(folder, 'blind'), base, () => fitted(blindfold(new SADA(base, options)))));
  const aligned = await trained(join(folder, 'aligned'), base, async () => {
    const next = await SADA.load(join(folder, 'sliding'), base);
    await next.fitTask(cut(training, length, 600).map(asTask), { ...recipe, maxSteps: 300, learningRate: 0.0005 });
    return next;
  });
  console.log(`${base.parameterCount} parameters in the base, ${sada.parameterCount} in the adapters`);

  const heldOut = tokensOf(base, part);
  await compare(sada, blind, cut(heldOut, length, perText), true);
  // The base was never trained this long, so its full context is no reference here.
  await compare(sada, blind, cut(heldOut, 10 * length, 8), false);
  await compareAbsorbed(sada, aligned, cut(heldOut, length, perText));
  for (const tokens of [length, 10 * length, 100 * length]) {
    const { stateBytes } = await sada.evaluate(heldOut[0].subarray(0, tokens + 1));
    console.log(`state after ${tokens} tokens: ${stateBytes} bytes`);
  }
}

const [folder, part = 'validation'] = process.argv.slice(2);
if (folder && (part === 'validation' || part === 'test')) main(folder, part);
else {
  console.error('Usage: npx tsx experiments/sada/main.ts WORK_FOLDER [validation|test]');
  process.exitCode = 1;
}
