/** ILRe and YOURA without generation: the parts of a text that a model attends to for a question. */
import { abortSignal, callback, describe, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import { type TextRange, trimmed } from '../../data/text/sentences';
import * as v from '../../data/valibot';
import { type ILReOptions, ilre } from '../../inference/ilre';
import { Pace, ReadAborted, type ReadProgress } from '../../inference/pace';
import type { RetrievalType, ScoredSpan, Source } from '../../inference/retrieval';
import { type YOURAOptions, youra } from '../../inference/youra';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';

/** A way to choose passages, with its own options. */
export type RetrievalConfig = ILReOptions | YOURAOptions;
type Method = RetrievalConfig['type'] | RetrievalConfig;

interface ReadingOptions {
  /** Stops the reading, and the call then rejects with the signal's reason. */
  signal?: AbortSignal;
  /** Is told how many of the text's tokens have been read. */
  onProgress?: (progress: ReadProgress) => void;
}

const readingEntries = {
  signal: v.optional(abortSignal()),
  onProgress: v.optional(callback<(progress: ReadProgress) => void>()),
};

export interface Passage {
  /** Equal to `text.slice(start, end)` of the text that was given. It has no white space at its ends. */
  text: string;
  start: number;
  end: number;
  /** Higher is more relevant: YOURA's score of the sentence, or the most attention that ILRe saw on one of its tokens. */
  score: number;
}

const methods: Record<RetrievalConfig['type'], RetrievalType> = { ilre, youra };

function passagesOf({ text, offsets }: Source, spans: readonly ScoredSpan[]): Passage[] {
  const passages: Passage[] = [];
  for (const { from, to, range, score } of spans) {
    const [start, end] = trimmed(text, range ?? [offsets[from][0], offsets[to - 1][1]]);
    if (end <= start) continue;
    // Two runs of tokens can hold bytes of the same character.
    const shared = start < (passages.at(-1)?.end ?? 0) ? passages.pop() : undefined;
    const joined: TextRange = [shared?.start ?? start, end];
    passages.push({ text: text.slice(...joined), start: joined[0], end, score: Math.max(score, shared?.score ?? 0) });
  }
  return passages;
}

/**
 * The passages of `text` that a method keeps for `question`, in the text's order. The question is appended as it is, so
 * word it as the end of a prompt. With an array of questions the text is read once, and each gets its own passages.
 */
export function retrievePassages(
  model: CausalLM,
  text: string,
  question: string,
  method: Method,
  reading?: ReadingOptions,
): Promise<Passage[]>;
export function retrievePassages(
  model: CausalLM,
  text: string,
  questions: readonly string[],
  method: Method,
  reading?: ReadingOptions,
): Promise<Passage[][]>;
export async function retrievePassages(
  model: CausalLM,
  text: string,
  question: string | readonly string[],
  method: Method,
  reading: ReadingOptions = {},
): Promise<Passage[] | Passage[][]> {
  const refusal = (problem: string) => new Error(`retrievePassages: ${problem}.`);
  requireCausalLM('retrievePassages', model);
  const { tokenizer, network } = model;
  if (!tokenizer) throw refusal('the model has no tokenizer, so it cannot read text');
  if (typeof text !== 'string') throw refusal(`the text must be a string, but got ${describe(text)}`);
  const queries = (Array.isArray(question) ? question : [question]).map((one: unknown) => {
    if (typeof one !== 'string') throw refusal(`a question must be a string, but got ${describe(one)}`);
    const ids = [...model.encode(one, false)];
    if (ids.length === 0) throw refusal('the question is empty. For a task without one, give its instruction');
    return ids;
  });
  const { type, ...options }: Record<string, unknown> = isRecord(method) ? method : { type: method };
  const chosen = Object.values(methods).find(({ name }) => name === type);
  if (!chosen) throw refusal(`the method must be one of ${Object.keys(methods).join(', ')}, but got ${describe(type)}`);
  const retriever = chosen.open(network, parseOptions(chosen.name, chosen.options, options), tokenizer);

  const { signal, onProgress } = parseOptions('retrievePassages', readingEntries, reading);
  signal?.throwIfAborted();

  const { ids, offsets } = tokenizer.encodeWithOffsets(text);
  // A template's closing tokens would end the document before the question.
  const length = offsets.findLastIndex(([start]) => start < text.length) + 1;
  const [context, source] = [[...model.encode(ids.slice(0, length))], { text, offsets: offsets.slice(0, length) }];
  const asked = length > 0 ? queries.map((query) => ({ context, query, source })) : [];
  const pace = new Pace(() => Boolean(signal?.aborted), onProgress).part(0, length, length);
  const kept = await (asked.length > 0 ? retriever.select(asked, pace) : Promise.resolve([])).catch((error) => {
    throw error instanceof ReadAborted ? signal?.reason : error;
  });
  const passages = queries.map((_, i) => passagesOf(source, kept[i] ?? []));
  return typeof question === 'string' ? passages[0] : passages;
}
