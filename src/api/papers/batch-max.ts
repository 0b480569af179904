/** Batch-Max's tuning (§4.1): the smallest cap that holds the full cache's quality, then the largest batch that fits. */

import { between, integer, parseOptions, positive } from '../../data/options';
import * as v from '../../data/valibot';
import { answerLoss } from '../../inference/answer-loss';
import { batchMaxContext } from '../../inference/batch-max';
import {
  type BatchMaxContextOptions,
  batchMaxEntries,
  batchMaxSettings,
  sequenceBytes,
} from '../../inference/batch-max/options';
import type { CausalLM } from '../text/causal-lm';
import { type AnsweredPrompt, encodeAnswered } from './answered';

export interface BatchMaxCalibrationOptions extends Omit<BatchMaxContextOptions, 'type'> {
  /** The bytes that a batch's cache and temporaries may take, weights aside. */
  maxBytes: number;
  /** The most tokens that will be generated. Default: as many as the longest answer has. */
  maxTokens?: number;
  /** The longest prompt that will be read. Default: the longest sample's. */
  promptLength?: number;
  /** How far the loss on the answers may rise, as a share of the full cache's. Default 0.03. */
  tolerance?: number;
}

export interface BatchMaxCalibration {
  /** The most prompts to give `generateBatch` at a time. */
  batchSize: number;
  context: BatchMaxContextOptions;
  /** The bound on what such a batch takes. */
  bytes: number;
  /** The loss at each budget tried, after the full cache's, which has none. Empty if there was nothing to choose. */
  trials: { budget?: number; loss: number }[];
}

const where = 'calibrateBatchMax';
const entries = {
  ...batchMaxEntries,
  maxBytes: positive(),
  maxTokens: v.optional(integer()),
  promptLength: v.optional(integer()),
  tolerance: v.optional(between(0), 0.03),
};

/**
 * Chooses the `batch-max` context's budget and a batch size for an amount of memory. Budgets are tried on the samples
 * in steps of two chunks, and then one chunk lower. Given a `budget` or a baseline's `variant`, it only sizes the batch.
 */
export async function calibrateBatchMax(
  model: CausalLM,
  samples: readonly AnsweredPrompt[],
  options: BatchMaxCalibrationOptions,
): Promise<BatchMaxCalibration> {
  const cases = encodeAnswered(where, model, samples);
  const longest = (part: 'prompt' | 'answer') => cases.reduce((most, one) => Math.max(most, one[part].length), 0);
  const {
    maxBytes,
    tolerance,
    maxTokens = longest('answer'),
    promptLength = longest('prompt'),
    ...given
  } = parseOptions(where, entries, options);
  const { network } = model;
  const trials: BatchMaxCalibration['trials'] = [];

  const bytesOf = (own: typeof given) =>
    sequenceBytes(network.body, batchMaxSettings(own, network.body, { batch: 1, promptLength, maxTokens }));
  const resultFor = (own: typeof given): BatchMaxCalibration => {
    const each = bytesOf(own);
    const batchSize = Math.floor(maxBytes / each);
    if (batchSize === 0) {
      const why = trials.length > 1 ? ', and smaller budgets lose too much. Raise it or "tolerance"' : '. Raise it';
      const at = own.budget ? ` at a budget of ${own.budget}` : '';
      throw new Error(`${where}: one sequence needs ${each} bytes${at}, but "maxBytes" is ${maxBytes}${why}.`);
    }
    return { batchSize, context: { type: 'batch-max', ...own, maxBytes }, bytes: batchSize * each, trials };
  };
  if (given.budget || given.variant !== 'batch-max') return resultFor(given);

  const { chunkSize = Math.min(64, Math.ceil(promptLength / 8)) } = given;
  const at = (budget: number) => ({ ...given, chunkSize, budget });
  resultFor(at(2 * chunkSize)); // refuses before anything is measured
  const lossOf = (own: typeof given, batchSize: number) =>
    answerLoss(network, batchMaxContext.create(own), cases, batchSize);
  const full = await lossOf({ ...given, chunkSize, variant: 'chunked' }, 1);
  trials.push({ loss: full });
  const holds = async (budget: number) => {
    const fitting = maxBytes / bytesOf(at(budget));
    const loss = await lossOf(at(budget), Math.max(1, Math.floor(fitting)));
    trials.push({ budget, loss });
    return loss <= (1 + tolerance) * full;
  };
  // A budget that the samples never fill gives the full cache's loss, so the search ends there at the latest.
  let budget = 2 * chunkSize;
  while (budget < longest('prompt') + longest('answer') - 1 && !(await holds(budget))) budget += 2 * chunkSize;
  if (budget > 2 * chunkSize && (await holds(budget - chunkSize))) budget -= chunkSize;
  return resultFor(at(budget));
}
