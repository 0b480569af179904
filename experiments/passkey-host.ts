/**
 * Trains a small rotary language model on two books until it retrieves a passkey from 2,048 tokens. It learns to
 * retrieve on short sequences, where that is cheap, then lengthens, then drills. Each stage is kept, so a run can go on.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/passkey-host.ts FOLDER
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { CausalLM, loadModel, type TokenExample, Tokenizer, useBackend } from '../src';
import { parseOptions } from '../src/data/options';
import { deriveSeed, Random } from '../src/data/random';
import type { ForwardOptions } from '../src/models/transformer';
import type { Objective } from '../src/training/objective';
import { nextTokenExamples, predictionLoss, statesWithTargets } from '../src/training/objectives/tokens';
import { fitEntries } from '../src/training/options';
import { train } from '../src/training/trainer';
import { bookText, keyLength, PasskeyPrompts, retrieved } from './passkey-host-prompts';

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

/**
 * The stages leave a model that finds the key but sometimes muddles its order, which takes many more answers to mend.
 * Short examples give them cheaply, with a jump in positions before the question so that it is still far from the key.
 * Every sixth step adds a full-length example, which keeps the model able to ignore that much text.
 */
async function drill(model: CausalLM, prompts: PasskeyPrompts): Promise<void> {
  const { network } = model;
  const lossOf = (examples: TokenExample[], positionOf?: ForwardOptions['positionOf']) => {
    const corpus = nextTokenExamples(examples);
    const batch = examples.map((_, i) => corpus.example(i));
    const { states, targets } = statesWithTargets(network.body, batch, { positionOf });
    return predictionLoss(network.predict(states), targets, []);
  };
  const objective: Objective = {
    size: 900,
    fingerprint: 'drill',
    loss([step], random) {
      const length = 28;
      const examples = Array.from({ length: 32 }, () => prompts.example(length, 0.15, random));
      const jumps = examples.map(({ tokens }) => {
        const keyEnd = tokens.indexOf(tokens[length - 1]) + 1;
        return { at: keyEnd + random.below(length - keyLength - keyEnd), by: random.below(hostLength - length) };
      });
      const short = lossOf(examples, (i, index) => index + (index >= jumps[i].at ? jumps[i].by : 0));
      if (step % 6 > 0) return short;
      const long = lossOf([prompts.example(hostLength, 0.01, random)]);
      return { sum: tf.add(short.sum, tf.mul(long.sum, 4)), count: short.count + 4 * long.count };
    },
  };
  const recipe = { epochs: 1, batchSize: 1, learningRate: 0.002, warmupSteps: 30, decayTo: 0.02, beta2: 0.99, seed: 1 };
  await train(model, objective, parseOptions('drill', fitEntries, { ...recipe, schedule: 'cosine' }));
}

/** The host in `folder`, after training whatever stages are not there yet. */
export async function passkeyHost(folder: string): Promise<CausalLM> {
  if (isSaved(folder)) return loadModel(folder, { kind: 'CausalLM' });
  const folderOf = (stage: number) => `${folder}-stages/${stage + 1}`;
  const done = stages.findLastIndex((_, stage) => isSaved(folderOf(stage)));
  const model = done < 0 ? untrained() : await loadModel(folderOf(done), { kind: 'CausalLM' });
  const training = new PasskeyPrompts(model.tokenizer, 'training');
  const calibration = new PasskeyPrompts(model.tokenizer, 'calibration');
  const keep = async (path: string, length: number) => {
    await model.save(path);
    const results = await retrieved(model, calibration.sweep(length, 40));
    console.log(`${path}: ${percent(results)} of calibration keys at length ${length}`);
  };
  for (const [stage, { length, steps, textShare, ...recipe }] of stages.entries()) {
    if (stage <= done) continue;
    const random = new Random(deriveSeed(1, 'stage', stage));
    const examples = Array.from({ length: steps * recipe.batchSize }, () =>
      training.example(length, textShare, random),
    );
    await model.fit(examples, { ...recipe, epochs: 1, warmupSteps: 30, weightDecay: 0.01 });
    await keep(folderOf(stage), length);
  }
  await drill(model, training);
  await keep(folder, hostLength);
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
