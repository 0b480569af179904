/**
 * Star Attention's anchor variants (the paper's Table 3) on the passkey host, in the literal two phases.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/star.ts HOST_FOLDER
 */
import * as tf from '@tensorflow/tfjs';
import { type CausalLM, useBackend } from '../src';
import type { StarContextOptions } from '../src/inference/star';
import type { Hooks } from '../src/layers/pass';
import { passkeyHost } from './passkey-host';
import { PasskeyPrompts, retrieved } from './passkey-host-prompts';

const [length, count] = [2048, 40];

/** By layer, the mean share of dense attention that goes to the first token. */
function sinkShares(model: CausalLM, prompt: number[]): number[] {
  const shares: number[] = [];
  const hooks: Hooks = {
    columns(layer, compute) {
      shares[layer] = tf.sum(tf.slice(compute().sums, [0, 0, 0], [1, -1, 1])).dataSync()[0];
      shares[layer] /= model.config.heads * prompt.length;
    },
  };
  tf.tidy(() => void model.network.body.forward([prompt], { hooks }));
  return shares;
}

async function main(folder?: string): Promise<void> {
  if (!folder) throw new Error("Name the passkey host's folder: npx tsx experiments/star.ts HOST_FOLDER");
  console.log(`backend ${await useBackend('native')}, ${count} test prompts of ${length}, four blocks, a query of 64`);
  const model = await passkeyHost(folder);
  const passkeys = new PasskeyPrompts(model.tokenizer, 'test').sweep(length, count);
  const variants: Record<string, Omit<StarContextOptions, 'type'> | undefined> = {
    dense: undefined,
    'first block': {},
    'no anchor': { anchorSize: 0 },
    'first 16 tokens': { anchorSize: 16 },
    'random positions': { anchorPositions: 'random' },
    "previous block's positions": { anchorPositions: 'previous-block' },
    'constant content': { anchorContent: 'constant', anchorToken: model.tokenizer?.encode(' the')[0] },
    'random content': { anchorContent: 'random' },
    'shuffled content': { anchorContent: 'shuffled' },
    'previous block': { anchorContent: 'previous-block' },
  };
  for (const [name, options] of Object.entries(variants)) {
    const results = await retrieved(model, passkeys, { context: options && { type: 'star', ...options } });
    console.log(`${name}: ${results.filter(Boolean).length} of ${count}`);
  }
  console.log('attention on the first token, by layer:', sinkShares(model, passkeys[count / 2].prompt));
}

void main(process.argv[2]);
