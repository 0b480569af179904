/** The options, data and results of SADA's methods. */

import { between, describe } from '../../../data/options';
import { isRecord } from '../../../data/storage/storage';
import * as v from '../../../data/valibot';
import type { ContextExample, LossWeights } from '../../../training/objectives/sada';
import type { TokenMetrics } from '../../../training/objectives/tokens';
import type { FitOptions } from '../../../training/options';
import type { CausalLM } from '../../text/causal-lm';
import { languageFitEntries } from '../../text/language-fit';
import type { TextInput } from '../../text/text-model';
import { requirePositions } from './base';

export interface SADAFitOptions extends FitOptions {
  /** The share of the data, from its end, to validate on after each epoch. Default 0. */
  validation?: number;
  /** The weight of the squared error between the teacher's block outputs and the student's. Default 1. */
  mseWeight?: number;
  /** The weight of the divergence of the student's predictions from the teacher's. Default 1, and 0 in `fitTask`. */
  klWeight?: number;
  /** The weight of the student's own next-token loss. Default 0, and 1 in `fitTask`. */
  lmWeight?: number;
}

export interface SADAExample {
  /** What is absorbed, such as a document or the earlier demonstrations. */
  context: TextInput;
  /** What follows it and stays in view, such as the last demonstrations and the question. */
  prompt: TextInput;
  /** What is to be predicted next. */
  target: TextInput;
}

export type SADAMetrics = TokenMetrics & {
  /** The most that the cache, the memory and the features waiting to enter it held between pieces of the text. */
  stateBytes: number;
};

const lossEntries = (kl: number, lm: number) => ({
  validation: languageFitEntries.validation,
  mseWeight: v.optional(between(0), 1),
  klWeight: v.optional(between(0), kl),
  lmWeight: v.optional(between(0), lm),
});

// The paper's recipe, except that its rate of 6e-5 and batch of 64 are for models of billions of parameters.
const recipe = {
  batchSize: 16,
  learningRate: 0.001,
  warmupSteps: 100,
  schedule: 'cosine',
  beta2: 0.95,
  epsilon: 1e-6,
} as const;

export const slidingStage = {
  entries: { ...lossEntries(1, 0), length: languageFitEntries.length },
  defaults: { ...recipe, epochs: 1 },
};
export const taskStage = { entries: lossEntries(0, 1), defaults: { ...recipe, epochs: 3 } };

export function requireSomeLoss({ mseWeight, klWeight, lmWeight }: LossWeights): void {
  if (mseWeight + klWeight + lmWeight === 0)
    throw new Error('SADA: every loss is switched off. Set "mseWeight", "klWeight" or "lmWeight" above 0.');
}

export function encodeExamples(base: CausalLM, examples: readonly SADAExample[]): ContextExample[] {
  if (!Array.isArray(examples) || examples.length === 0)
    throw new Error(`SADA: expected an array of { context, prompt, target }, but got ${describe(examples)}.`);
  return examples.map((example, index) => {
    const [context, prompt, target] = (['context', 'prompt', 'target'] as const).map((part) => {
      const given = isRecord(example) && part in example;
      const ids = given ? base.encode(example[part] as TextInput, part === 'context') : [];
      if (ids.length === 0) throw new Error(`SADA: example ${index} needs a "${part}" of at least one token.`);
      return ids;
    });
    const tokens = Int32Array.from([...context, ...prompt, ...target]);
    requirePositions(base, tokens.length - 1);
    const targets = tokens.slice(1).fill(-1, 0, context.length + prompt.length - 1);
    return { input: tokens.subarray(0, -1), targets, absorbed: context.length };
  });
}
