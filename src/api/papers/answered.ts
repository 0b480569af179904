import { describe } from '../../data/options';
import type { Answered } from '../../inference/answer-loss';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';
import type { TextInput } from '../text/text-model';

/** A sample to calibrate a context on. */
export interface AnsweredPrompt {
  prompt: TextInput;
  /** What should follow the prompt. */
  answer: TextInput;
}

/** @param where Starts each message. */
export function encodeAnswered(where: string, model: CausalLM, samples: readonly AnsweredPrompt[]): Answered[] {
  requireCausalLM(where, model);
  if (!Array.isArray(samples) || samples.length === 0)
    throw new Error(`${where}: expected an array of one or more { prompt, answer }, but got ${describe(samples)}.`);
  return samples.map((sample, i) => {
    if (!sample?.prompt?.length || !sample.answer?.length)
      throw new Error(`${where}: sample ${i} needs a "prompt" and an "answer", and neither may be empty.`);
    return { prompt: [...model.encode(sample.prompt)], answer: [...model.encode(sample.answer, false)] };
  });
}
