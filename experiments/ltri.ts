/**
 * Calibrates Ltri-LLM on the passkey host, and compares it with its baselines and with each part turned off. The run at
 * 16 times the trained length is the row `ltri` of long-passkey.ts.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/ltri.ts HOST_FOLDER memory|ablation
 */
import { type CausalLM, calibrateLtri, useBackend } from '../src';
import type { LtriContextOptions } from '../src/inference/ltri/options';
import { slotBytes } from '../src/inference/slots';
import { passkeyHost } from './passkey-host';
import { keyLength, type Passkey, PasskeyPrompts, retrieved } from './passkey-host-prompts';

/** Chosen on the calibration text. The host's question is one token. */
const sizes = { queryLength: 1, window: 256, blockSize: 32, topBlocks: 8, spans: 12, index: 'mean' } as const;

export function calibrateHost(model: CausalLM) {
  const passkeys = new PasskeyPrompts(model.tokenizer, 'calibration').sweep(1024, 12);
  const samples = passkeys.map(({ prompt, key }) => ({ prompt, answer: key }));
  return calibrateLtri(model, samples, sizes);
}

async function memory(model: CausalLM, context: LtriContextOptions): Promise<void> {
  const prompts = new PasskeyPrompts(model.tokenizer, 'test');
  const { layers, keyHeads, headDim } = model.config;
  const tokenBytes = layers * keyHeads * slotBytes([headDim, headDim]);
  for (const length of [2048, 8192, 32768]) {
    const { memory } = await model.generate(prompts.sweep(length, 1)[0].prompt, { context, maxTokens: keyLength });
    console.log(length, JSON.stringify({ ...memory, fullCacheBytes: length * tokenBytes }));
  }
}

async function ablation(model: CausalLM, context: LtriContextOptions): Promise<void> {
  const [length, count] = [8192, 10];
  console.log(`exact keys in ${count} test prompts of ${length}`);
  const passkeys = new PasskeyPrompts(model.tokenizer, 'test').sweep(length, count);
  const infllm = { index: 'infllm', retrievalHeads: [] } as const;
  const variants: Record<string, (passkey: Passkey) => Partial<LtriContextOptions>> = {
    'Ltri-LLM': () => ({}),
    'no persistence': () => ({ persistent: false }),
    'no retrieval heads': () => ({ retrievalHeads: [] }),
    'no voting': () => ({ voting: false }),
    'four spans': () => ({ spans: 4 }),
    'dynamic counts': () => ({ index: 'dynamic' }),
    'equal counts': () => ({ index: 'equal' }),
    InfLLM: () => infllm,
    'InfLLM with the evidence forced': ({ keyAt }) => ({ ...infllm, evidence: [keyAt, keyAt + keyLength] }),
    'sinks and a window of 512': () => ({ window: 512, topBlocks: 0 }),
  };
  for (const [name, changes] of Object.entries(variants)) {
    let exact = 0;
    for (const passkey of passkeys)
      exact += Number((await retrieved(model, [passkey], { context: { ...context, ...changes(passkey) } }))[0]);
    console.log(`${name}: ${exact}`);
  }
}

async function main([folder, part]: string[]): Promise<void> {
  if (part !== 'memory' && part !== 'ablation')
    throw new Error('Write: npx tsx experiments/ltri.ts HOST_FOLDER memory|ablation');
  console.log(`backend ${await useBackend('auto')}`);
  const model = await passkeyHost(folder);
  const calibration = await calibrateHost(model);
  console.log(JSON.stringify(calibration));
  await { memory, ablation }[part](model, calibration.context);
}

if (require.main === module) void main(process.argv.slice(2));
