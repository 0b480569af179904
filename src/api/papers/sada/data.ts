/** The options, data and results of SADA's methods. */

import { between, describe } from '../../../data/options';
import { isRecord } from '../../../data/storage/storage';
import * as v from '../../../data/valibot';
import type { SADAConfig } from '../../../layers/sada/options';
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
  /** The most that the cache and the memory held between pieces of the text. */
  stateBytes: number;
};

const lossEntries = (kl: number, lm: number) => ({
  validation: languageFitEntries.validation,
  mseWeight: v.optional(between(0), 1),
  klWeight: v.optional(between(0), kl),
  lmWeight: v.optional(between(0), lm),
});

// The paper's recipe, except that its rate of 6e-5 and batch of 64 are for billions of parameters and of tokens.
// A step of Adam moves a projection's output in proportion to its inputs, so a wider model gets a lower rate.
const recipe = ({ config }: CausalLM) =>
  ({
    learningRate: Math.min(0.003, 0.5 / config.dim),
    warmupSteps: 5,
    schedule: 'cosine',
    beta2: 0.95,
    epsilon: 1e-6,
  }) as const;
const tokensPerStep = 512;

/** Stage I takes a step for each few windows of text, so that a short text is enough to learn from. */
export function slidingStage({ window, normalize }: SADAConfig, base: CausalLM, given: { length?: number }) {
  const usual = Math.min(base.config.maxLength, normalize ? 4 * window : 1024);
  const batchSize = Math.ceil(tokensPerStep / (given?.length || usual)) || 1;
  return {
    length: usual,
    entries: { ...lossEntries(1, 0), length: languageFitEntries.length },
    defaults: { ...recipe(base), batchSize, epochs: 1 },
  };
}

export const taskStage = (base: CausalLM) => ({
  entries: lossEntries(0, 1),
  defaults: { ...recipe(base), batchSize: 4, epochs: 3 },
});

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
