/**
 * The sparse prefill methods side by side, on the passkey host or on a small imported Llama.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/sparse-prefill.ts host HOST_FOLDER [ROW...]
 *   LONGSPAN_DATA=data npx tsx experiments/sparse-prefill.ts stories LLAMA_FOLDER [ROW...]
 *
 * A row has a few candidate settings, each with one dial for density. On calibration data each dial is turned to just
 * under 35% and the best candidate is chosen. Only that one sees the test data. ROW picks rows by how their names start.
 */
import * as tf from '@tensorflow/tfjs';
import {
  type AttentionChoice,
  type AttentionConfig,
  type CausalLM,
  calibrateMMInference,
  loadModel,
  useBackend,
} from '../src';
import { deriveSeed, Random } from '../src/data/random';
import { Decoder } from '../src/inference/decoder';
import { DensityMeter } from '../src/layers/attention/sparse/density';
import { linearCrossEntropy } from '../src/ops/cross-entropy';
import { readAndDispose } from '../src/ops/read';
import { passkeyHost } from './passkey-host';
import { type Passkey, PasskeyPrompts, retrieved } from './passkey-host-prompts';

/** Calibration aims a little below 35%, since density varies with the prompt. */
const aim = 0.34;
/** The tokens of each text that follow its prompt. */
const tail = 64;

interface Data {
  texts: number[][];
  passkeys: Passkey[];
}

interface Suite {
  model: CausalLM;
  length: number;
  blockSize: number;
  calibration: Data;
  test: Data;
}

/** Settings whose density rises as the dial goes from 0 to 1. */
type Dial = (turn: number) => AttentionConfig;

/** Settings that a method's own offline search completes, from one calibration prompt. */
interface Searched {
  unsearched: AttentionConfig;
}

type Candidate = Dial | Searched | AttentionConfig;

function rowsOf({ length, blockSize }: Suite): Record<string, Candidate[]> {
  const rows: ReturnType<typeof rowsOf> = { dense: [{ type: 'dense' }] };
  for (const lookahead of [true, false]) {
    const form = lookahead ? "paper's form" : 'leak-free';
    const shared = { blockSize, lookahead };
    const blocks = (turn: number) => Math.ceil((turn * length) / blockSize);
    const stem = (more: object) => (turn: number) =>
      ({ type: 'stem', ...shared, blockShare: turn, scheduleLength: length, ...more }) as const;
    const flash = (more: object) => (turn: number) =>
      ({ type: 'flash-prefill', ...shared, threshold: 1 - turn, ...more }) as const;
    const anchor = (more: object) => (turn: number) =>
      ({ type: 'anchor', ...shared, threshold: 24 * turn - 8, ...more }) as const;
    const patterned = { type: 'mminference', ...shared, lastQueries: length / 32, chunkSize: length / 8 } as const;
    const keys = (turn: number) => Math.ceil((turn * length) / 2);
    Object.assign(rows, {
      [`window, ${form}`]: [(turn) => ({ type: 'stem', ...shared, baseline: 'window', localBlocks: blocks(turn) })],
      [`random, ${form}`]: [(turn) => ({ type: 'stem', ...shared, baseline: 'random', density: turn })],
      [`stem, ${form}`]: [stem({}), stem({ valueWeight: 2 })],
      [`flash-prefill, ${form}`]: [flash({}), ...(lookahead ? [flash({ lastDenseBlocks: 1 })] : [])],
      [`anchor, ${form}`]: [anchor({}), ...(lookahead ? [anchor({ denseTail: true })] : [])],
      [`mminference, searched, ${form}`]: [{ unsearched: patterned }],
      [`mminference, vertical-slash, ${form}`]: [(turn) => ({ ...patterned, diagonals: 2, columns: keys(turn) })],
    } satisfies typeof rows);
  }
  const queryLength = length / 32;
  rows['star, four blocks'] = [{ type: 'star', blocks: 4, queryLength }];
  rows['star, smaller blocks'] = [(turn) => ({ type: 'star', blockSize: Math.ceil((turn * length) / 4), queryLength })];
  return rows;
}

async function using<T>(model: CausalLM, attention: AttentionChoice, use: (swapped: CausalLM) => Promise<T>) {
  const swapped = model.withAttention(attention);
  return use(swapped).finally(() => swapped.dispose());
}

/** Over the passkey prompts if there are any, and otherwise over the texts' prompts. */
async function densityOf(model: CausalLM, { texts, passkeys }: Data, limit = Infinity): Promise<number> {
  const prompts = passkeys.length > 0 ? passkeys.map(({ prompt }) => prompt) : texts.map((ids) => ids.slice(0, -tail));
  const every = Math.max(1, Math.floor(prompts.length / limit));
  const meter = new DensityMeter();
  for (const prompt of prompts.filter((_, i) => i % every === 0))
    tf.tidy(() => void model.network.body.forward([prompt], { hooks: meter.hooks }));
  return (await meter.read()) ?? 1;
}

/** Within the prompt, where `lookahead` leaks, and on the tokens decoded after it, where nothing can. */
async function perplexities({ network }: CausalLM, texts: number[][]): Promise<number[]> {
  const [losses, counts] = [new Float64Array(2), new Float64Array(2)];
  for (const ids of texts) {
    const decoder = new Decoder(network, [0]);
    for (const [i, piece] of [ids.slice(0, -tail), ids.slice(-tail - 1)].entries()) {
      const loss = tf.tidy(() => {
        const { hidden } = decoder.forward([piece.slice(0, -1)]);
        return linearCrossEntropy({ ...network.predict(hidden), targets: tf.tensor1d(piece.slice(1), 'int32') }).sum;
      });
      losses[i] += (await readAndDispose(loss))[0];
      counts[i] += piece.length - 1;
    }
    decoder.dispose();
  }
  return [0, 1].map((i) => Math.exp(losses[i] / counts[i]));
}

async function turned({ model, calibration }: Suite, dial: Dial): Promise<AttentionConfig> {
  let [low, high] = [0, 1];
  for (let step = 0; step < 8; step++) {
    const middle = (low + high) / 2;
    if ((await using(model, dial(middle), (swapped) => densityOf(swapped, calibration, 2))) <= aim) low = middle;
    else high = middle;
  }
  return dial(low || high);
}

async function settle(suite: Suite, candidate: Candidate): Promise<AttentionChoice> {
  if (typeof candidate === 'function') return turned(suite, candidate);
  if (!('unsearched' in candidate)) return candidate;
  const { passkeys, texts } = suite.calibration;
  const sample = passkeys[Math.floor(passkeys.length / 2)]?.prompt ?? texts[0].slice(0, -tail);
  return (
    await using(suite.model, candidate.unsearched, (model) => calibrateMMInference(model, sample, { density: aim }))
  ).attention;
}

/** The candidate that retrieves the most keys or, without passkeys, has the lowest perplexity after the prompt. */
async function calibrated(suite: Suite, candidates: Candidate[]): Promise<AttentionChoice> {
  const { texts, passkeys } = suite.calibration;
  const scoreOf = async (model: CausalLM) =>
    passkeys.length > 0
      ? (await retrieved(model, passkeys)).filter(Boolean).length
      : -(await perplexities(model, texts))[1];
  const scored: { config: AttentionChoice; score: number }[] = [];
  for (const candidate of candidates) {
    const config = await settle(suite, candidate);
    if (candidates.length === 1) return config;
    const score = await using(suite.model, config, scoreOf);
    console.log(`  calibration ${score.toFixed(3)} ${JSON.stringify(config)}`);
    scored.push({ config, score });
    if (passkeys.length > 0 && score === passkeys.length) break;
  }
  return scored.reduce((best, next) => (next.score > best.score ? next : best)).config;
}

async function hostSuite(folder: string): Promise<Suite> {
  const [model, length] = [await passkeyHost(folder), 2048];
  const dataOf = (part: 'calibration' | 'test', texts: number, passkeys: number): Data => {
    const [prompts, random] = [new PasskeyPrompts(model.tokenizer, part), new Random(deriveSeed(0, part))];
    return {
      texts: Array.from({ length: texts }, () => prompts.text(length, random)),
      passkeys: prompts.sweep(length, passkeys),
    };
  };
  return { model, length, blockSize: 32, calibration: dataOf('calibration', 0, 20), test: dataOf('test', 8, 60) };
}

/** The model is near chance on the books, so it is scored on what it samples itself, going on past a story's end. */
async function storySuite(folder: string): Promise<Suite> {
  const [model, length] = [await loadModel(folder, { kind: 'CausalLM' }), 512];
  const start = [...model.encode('Once upon a time')];
  const options = { maxTokens: length - start.length, temperature: 1, stopTokens: [], seed: 1 };
  const stories = await model.generateBatch(new Array(20).fill(start), options);
  const texts = stories.map(({ ids }) => [...start, ...ids]);
  const [calibration, test] = [texts.slice(0, 4), texts.slice(4)].map((some) => ({ texts: some, passkeys: [] }));
  return { model, length, blockSize: 16, calibration, test };
}

async function main([name, folder, ...chosen]: string[]): Promise<void> {
  if (!folder || !['host', 'stories'].includes(name))
    throw new Error('Write: npx tsx experiments/sparse-prefill.ts host|stories FOLDER [ROW...]');
  console.log(`backend ${await useBackend('auto')}`);
  const suite = await (name === 'host' ? hostSuite : storySuite)(folder);
  const { model, test } = suite;
  console.log('row | density | perplexity in the prompt | after it | exact keys | settings');
  for (const [row, candidates] of Object.entries(rowsOf(suite))) {
    if (chosen.length > 0 && !chosen.some((start) => row.startsWith(start))) continue;
    const config = await calibrated(suite, candidates);
    const cells = await using(model, config, async (swapped) => [
      `${(100 * (await densityOf(swapped, test, 10))).toFixed(1)}%`,
      ...(await perplexities(swapped, test.texts)).map((value) => value.toFixed(3)),
      `${(await retrieved(swapped, test.passkeys)).filter(Boolean).length} of ${test.passkeys.length}`,
    ]);
    console.log([row, ...cells, JSON.stringify(config)].join(' | '));
  }
}

void main(process.argv.slice(2));
