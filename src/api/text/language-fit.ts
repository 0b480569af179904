/** What the `fit` of models that predict tokens have in common. */

import { integer } from '../../data/options';
import * as v from '../../data/valibot';
import type { FitOptions } from '../../training/options';
import { validationShare } from './text-model';

export interface LanguageFitOptions extends FitOptions {
  /** The share of the data, from its end, to validate on after each epoch. Default 0. */
  validation?: number;
  /** The tokens in a training window. Default: the model's `maxLength`, at most 1024. */
  length?: number;
}

export const languageFitEntries = { validation: validationShare(0), length: v.optional(integer()) };
export const languageFitDefaults = {
  epochs: 2,
  batchSize: 16,
  learningRate: 0.001,
  warmupSteps: 100,
  schedule: 'cosine',
  weightDecay: 0.1,
  beta2: 0.99,
} as const;
