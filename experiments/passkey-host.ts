/**
 * Trains a small rotary language model on two books until it retrieves a passkey from 2,048 tokens. It learns to
 * retrieve on short sequences, where that is cheap, and lengthens at the end. Each stage is kept, so a run can go on.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/passkey-host.ts FOLDER
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CausalLM, loadModel, Tokenizer, useBackend } from '../src';
import { deriveSeed, Random } from '../src/data/random';
import { bookText, PasskeyPrompts, retrieved } from './passkey-host-prompts';

const hostLength = 2048;
const stages = [
  { length: 32, batchSize: 32, steps: 1000, textShare: 0.25, learningRate: 0.003, decayTo: 1 },
  { length: 128, batchSize: 16, steps: 2000, textShare: 0.5, learningRate: 0.003, decayTo: 0.3 },
  { length: 512, batchSize: 8, steps: 400, textShare: 0.125, learningRate: 0.001, decayTo: 0.5 },
  { length: hostLength, batchSize: 4, steps: 200, textShare: 0.04, learningRate: 0.0007, decayTo: 0.05 },
];

const untrained = () =>
  new CausalLM({
    tokenizer: Tokenizer.train(bookText('training'), { vocabularySize: 512, special: 'causal' }),
    dim: 64,
    layers: 2,
    heads: 4,
    headDim: 32,
    ffnDim: 192,
    norm: 'rms',
    // A large base leaves channels that barely turn, in which a key can be matched at any distance.
    rotaryBase: 1e6,
    maxLength: hostLength,
    seed: 1,
  });

const isSaved = (folder: string) => existsSync(join(folder, 'config.json'));
const percent = (results: boolean[]) => `${((100 * results.filter(Boolean).length) / results.length).toFixed(1)}%`;

/** The host in `folder`, after training whatever stages are not there yet. */
export async function passkeyHost(folder: string): Promise<CausalLM> {
  const folderOf = (stage: number) => (stage === stages.length - 1 ? folder : `${folder}-stages/${stage + 1}`);
  const done = stages.findLastIndex((_, stage) => isSaved(folderOf(stage)));
  const model = done < 0 ? untrained() : await loadModel(folderOf(done), { kind: 'CausalLM' });
  if (done === stages.length - 1) return model;
  const training = new PasskeyPrompts(model.tokenizer, 'training');
  const calibration = new PasskeyPrompts(model.tokenizer, 'calibration');
  for (const [stage, { length, steps, textShare, ...recipe }] of stages.entries()) {
    if (stage <= done) continue;
    const random = new Random(deriveSeed(1, 'stage', stage));
    const examples = Array.from({ length: steps * recipe.batchSize }, () =>
      training.example(length, textShare, random),
    );
    const { epochs } = await model.fit(examples, { ...recipe, epochs: 1, warmupSteps: 30, weightDecay: 0.01 });
    await model.save(folderOf(stage));
    const results = await retrieved(model, calibration.sweep(length, 40));
    console.log(`length ${length}: loss ${epochs[0].loss.toFixed(3)}, calibration keys ${percent(results)}`);
  }
  return model;
}

async function main(folder?: string): Promise<void> {
  if (!folder) throw new Error('Name a folder for the model: npx tsx experiments/passkey-host.ts FOLDER');
  console.log(`backend ${await useBackend('auto')}, seed 1`);
  const model = await passkeyHost(folder);
  const results = await retrieved(model, new PasskeyPrompts(model.tokenizer, 'test').sweep(hostLength, 200));
  const fifths = [0, 1, 2, 3, 4].map((i) => percent(results.slice(40 * i, 40 * (i + 1))));
  console.log(`exact keys in 200 test prompts of ${hostLength}: ${percent(results)}; by depth ${fifths.join(' ')}`);
}

if (require.main === module) void main(process.argv[2]);
