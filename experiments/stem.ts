/**
 * Why Stem loses the passkey: where the key's block ranks in the last row of its scores, as queries and keys are pooled.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/stem.ts HOST_FOLDER
 *
 * It looks at the head that gives the key's first token the most attention from the question, under dense attention.
 */
import * as tf from '@tensorflow/tfjs';
import { type CausalLM, useBackend } from '../src';
import { align } from '../src/layers/attention/sparse/aligned';
import { antiDiagonalScores } from '../src/layers/attention/stem';
import { Layout } from '../src/layers/layout';
import type { Heads, Hooks } from '../src/layers/pass';
import { rotate } from '../src/ops/rotary';
import { passkeyHost } from './passkey-host';
import { type Passkey, PasskeyPrompts } from './passkey-host-prompts';

const [length, blockSize, stride, prompts] = [2048, 32, 4, 20];

/** The rotated heads of all layers, side by side. */
function headsOf({ network: { body } }: CausalLM, prompt: number[]): Heads {
  const layers: Heads[] = [];
  const hooks: Hooks = {
    attend(_, { q, k, v }, usual) {
      layers.push({ q: tf.keep(tf.clone(q)), k: tf.keep(tf.clone(k)), v: tf.keep(tf.clone(v)) });
      return usual();
    },
  };
  body.forward([prompt], { hooks });
  const [q, k, v] = (['q', 'k', 'v'] as const).map((part) =>
    tf.concat(
      layers.map((heads) => heads[part]),
      1,
    ),
  );
  for (const heads of layers) tf.dispose({ ...heads });
  if (!body.frequencies) throw new Error('The host must have rotary positions.');
  const angles = Layout.packed([prompt.length]).angles(body.frequencies);
  return { q: rotate(q, angles), k: rotate(k, angles), v };
}

/** The rank of the key's block among all blocks, from 1, under each way to score them. */
function ranksOf(model: CausalLM, { prompt, keyAt }: Passkey): Record<string, number> {
  const heads = headsOf(model, prompt);
  const question = tf.slice(heads.q, [0, 0, prompt.length - 1], [1, -1, 1]);
  const logits = tf.mul(tf.sum(tf.mul(heads.k, question), 3, true), heads.q.shape[3] ** -0.5);
  const [head] = tf.argMax(tf.gather(tf.softmax(tf.squeeze(logits)), keyAt, 1)).dataSync();
  const rankIn = (scores: ArrayLike<number>) =>
    1 + Array.from(scores).filter((score) => score > scores[Math.floor(keyAt / blockSize)]).length;
  const stem = (q: tf.Tensor4D) => {
    const { tokens } = align({ ...heads, q }, Layout.packed([prompt.length]), blockSize);
    return tf
      .slice(antiDiagonalScores(tokens, blockSize, stride), [0, head, length / blockSize - 1], [1, 1, 1])
      .dataSync();
  };
  const own = tf.pad(tf.reshape(tf.slice(logits, [0, head], [1, 1]), [-1]), [[0, length - prompt.length]], -1e30);
  return {
    'the question, the best key of each block': rankIn(tf.max(tf.reshape(own, [-1, blockSize]), 1).dataSync()),
    'the question, pooled keys': rankIn(stem(tf.tile(question, [1, 1, prompt.length, 1]))),
    'pooled queries, pooled keys (Stem)': rankIn(stem(heads.q)),
  };
}

async function main([folder]: string[]): Promise<void> {
  if (!folder) throw new Error('Write: npx tsx experiments/stem.ts HOST_FOLDER');
  console.log(`backend ${await useBackend('auto')}`);
  const model = await passkeyHost(folder);
  const passkeys = new PasskeyPrompts(model.tokenizer, 'calibration').sweep(length, prompts);
  const all = passkeys.map((passkey) => tf.tidy(() => ranksOf(model, passkey)));
  for (const name of Object.keys(all[0])) {
    const ranks = all.map((one) => one[name]).sort((a, b) => a - b);
    console.log(
      `${name}: median rank ${(ranks[prompts / 2 - 1] + ranks[prompts / 2]) / 2} of ${length / blockSize} (${ranks})`,
    );
  }
}

void main(process.argv.slice(2));
