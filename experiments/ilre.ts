/**
 * ILRe's layer calibration on the passkey host, and the memory that its pass over a context holds.
 * long-passkey.ts measures its answers.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/ilre.ts HOST_FOLDER
 */
import { calibrateILRe, useBackend } from '../src';
import { Random } from '../src/data/random';
import { Scan } from '../src/inference/ilre/scan';
import { chunksOf } from '../src/inference/sharing';
import { passkeyHost } from './passkey-host';
import { keyLength, PasskeyPrompts } from './passkey-host-prompts';

async function main(folder?: string): Promise<void> {
  if (!folder) throw new Error("Name the passkey host's folder: npx tsx experiments/ilre.ts HOST_FOLDER");
  console.log(`backend ${await useBackend('auto')}`);
  const model = await passkeyHost(folder);
  const { maxLength, layers, keyHeads, headDim } = model.config;
  const [prompts, random] = [new PasskeyPrompts(model.tokenizer, 'calibration'), new Random(0)];
  const needles = prompts.sweep(64, 2).map(({ prompt, keyAt }) => ({
    fact: prompt.slice(keyAt - 1, keyAt + keyLength),
    question: prompt.slice(-1),
  }));
  const calibration = await calibrateILRe(model, prompts.text(4 * maxLength, random), { needles });
  console.log(`${needles.length} keys at 20 depths of ${4 * maxLength} tokens:`, calibration);

  const length = 16 * maxLength;
  console.log(`all keys and values of ${length} tokens: ${4 * 2 * layers * keyHeads * headDim * length} bytes`);
  for (let layer = 0; layer < layers; layer++) {
    const settings = { layer, sinks: 4, window: 256, chunkSize: 512, dualChunk: true };
    const scan = new Scan(model.network, length, settings);
    for (const chunk of chunksOf(prompts.text(length, random), 512, 4)) await scan.read(chunk);
    console.log(`retrieving at layer ${layer}: ${scan.bytes} bytes`);
    scan.dispose();
  }
}

void main(process.argv[2]);
