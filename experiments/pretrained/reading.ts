/** What one reading of a document gives: answers, loss, times. */
import type { CausalLM } from '../../src';
import { topIndices } from '../../src/data/top';
import { Pace } from '../../src/inference/pace';
import { fullContext } from '../../src/inference/policy';
import { DensityMeter } from '../../src/layers/attention/sparse/density';
import type { Document, TaskName } from './prompts';

export interface Reading {
  answers: { task: TaskName; right: boolean; loss: number }[];
  /** The mean over the tokens that follow the document in the book. */
  sequelLoss: number;
  density: number;
  firstSeconds: number;
  laterSeconds: number;
  /** The longest that a timer, and so an abort, had to wait while the prompt was read. */
  stallSeconds: number;
}

const [sequelTokens, laterTokens] = [128, 8];

/** Whether greedy decoding writes `ids`, and their total loss, from the rows of logits that come before each. */
function score(logits: Float32Array, ids: readonly number[], size: number): { right: boolean; loss: number } {
  let [right, loss] = [true, 0];
  for (const [i, id] of ids.entries()) {
    const row = logits.subarray(i * size, (i + 1) * size);
    const [best] = topIndices(row, 1);
    right &&= best === id;
    loss += Math.log(row.reduce((sum, logit) => sum + Math.exp(logit - row[best]), 0)) + row[best] - row[id];
  }
  return { right, loss };
}

/**
 * Reads the document and its first question as `generate` does. Every question, and then the sequel, takes that one's
 * place over the same cache, as in a chat.
 * @param options.keep The share of the document's tokens, from its end, that the model is given.
 */
export async function readDocument(
  model: CausalLM,
  { text, questions, sequel }: Document,
  { keep = 1, rests = true } = {},
): Promise<Reading> {
  const idsOf = (some: string) => [...model.encode(some, false)];
  const size = model.vocabularySize;
  const whole = idsOf(text);
  const context = whole.slice(-Math.round(keep * whole.length));
  const prompt = [...context, ...idsOf(questions[0].text)];
  const meter = new DensityMeter();
  const started = performance.now();
  const reader = fullContext('extend').open(model.network, [prompt], sequelTokens, meter.hooks);
  let [ticked, stallSeconds] = [started, 0];
  const timer = setInterval(() => {
    stallSeconds = Math.max(stallSeconds, (performance.now() - ticked) / 1000);
    ticked = performance.now();
  }, 1);
  try {
    let logits = await reader.read([prompt], rests ? new Pace() : undefined);
    const first = performance.now();
    stallSeconds = Math.max(stallSeconds, (first - ticked) / 1000);
    clearInterval(timer);
    for (let i = 0; i < laterTokens; i++) logits = await reader.read([topIndices(logits, 1)]);
    const times = {
      stallSeconds,
      firstSeconds: (first - started) / 1000,
      laterSeconds: (performance.now() - first) / 1000 / laterTokens,
    };
    reader.rollback.forget([prompt.length - context.length + laterTokens]);

    const follow = async (lead: number[], ids: number[]) => {
      await reader.read([lead.slice(0, -1)]);
      const rows = await reader.rollback.readEach([[...lead.slice(-1), ...ids.slice(0, -1)]]);
      reader.rollback.forget([lead.length + ids.length - 1]);
      return score(rows, ids, size);
    };
    const answers: Reading['answers'] = [];
    for (const { task, text, answer } of questions)
      answers.push({ task, ...(await follow(idsOf(text), idsOf(answer))) });
    const next = idsOf(sequel).slice(0, sequelTokens + 2);
    const { loss } = await follow(next.slice(0, 2), next.slice(2));
    return { answers, sequelLoss: loss / (next.length - 2), density: (await meter.read()) ?? keep ** 2, ...times };
  } finally {
    clearInterval(timer);
    reader.dispose();
  }
}
