/**
 * Tokens per target pass with the 656K-parameter story Llama as the target. Two small drafts learn from its greedy
 * stories, one with a byte-level BPE of its own and one with the target's tokenizer. They are kept in FOLDER.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/token-timing.ts FOLDER
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import {
  CausalLM,
  calibrateTokenTiming,
  type DraftOptions,
  type Generation,
  loadModel,
  Tokenizer,
  useBackend,
} from '../src';
import { distribution } from '../src/inference/sampler';

const [maxTokens, temperature] = [64, 0.6];
const seeds = { training: 1000, calibration: 1, test: 3 };

const sum = (values: readonly number[]) => values.reduce((a, b) => a + b, 0);
const percent = (share: number) => `${(100 * share).toFixed(1)}%`;

/** The start token and the first 24 tokens of new stories. */
async function promptsOf(target: CausalLM, count: number, seed: number): Promise<number[][]> {
  const openings = await target.generateBatch(new Array(count).fill(''), { maxTokens: 24, temperature: 0.9, seed });
  return openings.map(({ ids }) => [...target.encode(''), ...ids]);
}

async function trainDrafts(target: CausalLM, folder: string): Promise<void> {
  const stories: number[][] = [];
  for (let batch = 0; batch < 32; batch++) {
    const prompts = await promptsOf(target, 64, seeds.training + batch);
    const endings = await target.generateBatch(prompts, { maxTokens });
    stories.push(...prompts.map((prompt, i) => [...prompt, ...endings[i].ids]));
  }
  const texts = stories.map((ids) => target.tokenizer?.decode(ids) ?? '');
  const own = Tokenizer.train(texts, { vocabularySize: 1024, special: 'causal' });
  const drafts = {
    own: { tokenizer: own, ids: own.encode(texts.join('<|endoftext|>')) },
    shared: { tokenizer: target.tokenizer, ids: stories.flat() },
  };
  for (const [name, { tokenizer, ids }] of Object.entries(drafts)) {
    const draft = new CausalLM({ tokenizer, dim: 64, layers: 2, heads: 4, maxLength: 128 });
    const { epochs } = await draft.fit(ids, { maxSteps: 1400, batchSize: 8, learningRate: 0.006 });
    console.log(`${name}: ${draft.parameterCount} parameters, ${ids.length} tokens, loss ${epochs.at(-1)?.loss}`);
    await draft.save(join(folder, name));
  }
}

/** The paper's Algorithm 5: the share of a text's distinct word trigrams that occur more than once. */
function repetition(text: string): number {
  const words = text.split(/\s+/).filter(Boolean);
  const trigrams = words.slice(2).map((_, i) => words.slice(i, i + 3).join(' '));
  const repeated = trigrams.filter((trigram, i) => trigrams.indexOf(trigram) < i);
  return new Set(repeated).size / Math.max(1, new Set(trigrams).size);
}

/** How far the first token that a draft can guess, the second, is from the target's q, in total variation. */
async function distance(target: CausalLM, prompt: number[], draft?: DraftOptions): Promise<number> {
  const [first] = (await target.generate(prompt, { maxTokens: 1 })).ids;
  const drawn: number[] = [];
  for (let seed = 0; seed < 8; seed++) {
    const results = await target.generateBatch(new Array(250).fill(prompt), { maxTokens: 3, temperature, seed, draft });
    for (const { ids } of results) if (ids[0] === first) drawn.push(ids[1]);
  }
  const logits = tf.tidy(() => tf.slice(target.logits([...prompt, first]), prompt.length).dataSync<'float32'>());
  const { tokens, probabilities } = distribution(logits, { temperature, topP: 1 });
  const shareOf = (token: number) => drawn.filter((id) => id === token).length / drawn.length;
  return sum(tokens.map((token, i) => Math.abs(shareOf(token) - probabilities[i]))) / 2;
}

async function main(folder?: string): Promise<void> {
  const data = process.env.LONGSPAN_DATA;
  if (!folder || !data) throw new Error('Set LONGSPAN_DATA to a folder with hf-llama-story-656k, and name a folder.');
  console.log(`backend ${await useBackend('native')}, 30 prompts, ${maxTokens} tokens each`);
  const open = (path: string) => loadModel(path, { kind: 'CausalLM' });
  const target = await open(join(data, 'hf-llama-story-656k'));
  if (!existsSync(join(folder, 'shared'))) await trainDrafts(target, folder);
  const [own, shared] = [await open(join(folder, 'own')), await open(join(folder, 'shared'))];

  const prompts = await promptsOf(target, 30, seeds.test);
  const drafts: Record<string, DraftOptions | undefined> = {
    plain: undefined,
    exact: { model: own },
    'exact, cutoff 0.2': { model: own, cutoff: 0.2 },
    ...Object.fromEntries(
      [2, 4, 8].map((tokens) => [`exact, always ${tokens}`, { model: own, tokens, confidence: 0 }]),
    ),
    paper: { model: own, rule: 'paper' },
    tli: { model: own, rule: 'tli' },
    'one vocabulary, standard': { model: shared, rule: 'standard' },
  };
  for (const sampling of [{ temperature: 0 }, { temperature }]) {
    let plain: Generation[] | undefined;
    for (const [name, draft] of Object.entries(drafts)) {
      const results = await target.generateBatch(prompts, { ...sampling, maxTokens, seed: seeds.test, draft });
      plain ??= results;
      const total = (key: 'passes' | 'proposed' | 'accepted') => sum(results.map(({ draft }) => draft?.[key] ?? 0));
      const figures = [
        draft && `${(sum(results.map(({ ids }) => ids.length)) / total('passes')).toFixed(2)} tokens per pass`,
        draft && `${percent(total('accepted') / total('proposed'))} accepted`,
        `${results.filter(({ text }, i) => text === plain?.[i].text).length} texts as plain`,
        `${percent(sum(results.map(({ text }) => repetition(text))) / results.length)} repeated trigrams`,
      ];
      console.log(`temperature ${sampling.temperature}, ${name}: ${figures.filter(Boolean).join(', ')}`);
    }
  }
  for (const name of ['plain', 'exact', 'paper', 'tli', 'one vocabulary, standard'])
    console.log(`distance from q, ${name}: ${(await distance(target, prompts[0], drafts[name])).toFixed(3)}`);

  const options = { maxTokens, temperature, draft: { model: own, rule: 'paper', confidence: 0 } } as const;
  const { offset } = await calibrateTokenTiming(target, await promptsOf(target, 4, seeds.calibration), options);
  console.log(`90% of aligned pairs are within ${offset} of the diagonal`);
}

void main(process.argv[2]);
