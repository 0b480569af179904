/** The options and results of `fit`, shared by all models. */

import { abortSignal, between, callback, flag, instance, integer, oneOf, positive, rate } from '../data/options';
import * as v from '../data/valibot';

export type Metrics = Record<string, number | string>;

export interface StepReport {
  /** Optimizer steps so far, this one included. */
  step: number;
  /** Counted from 1. */
  epoch: number;
  /** The mean over this step's targets. */
  loss: number;
  learningRate: number;
  /** Before clipping. */
  gradientNorm: number;
}

export interface EpochReport {
  /** Counted from 1. */
  epoch: number;
  /** Optimizer steps so far. */
  step: number;
  /** The mean over the epoch's targets. */
  loss: number;
  /** Training time alone, without validation, callbacks or saving. */
  seconds: number;
  validation?: Metrics;
}

export interface FitReport {
  backend: string;
  seed: number;
  /** The last may be partial. A resumed run lists the earlier ones too. */
  epochs: EpochReport[];
  steps: number;
  stopped: 'epochs' | 'max-steps' | 'max-seconds' | 'patience' | 'aborted';
  /** The epoch whose weights the model now has, if validation chose one. */
  bestEpoch?: number;
  /** For a pretrained model: the settings that `fit` chooses unless they are given. */
  recipe?: Recipe;
}

export type Recipe = Required<
  Pick<FitOptions, 'batchSize' | 'accumulate' | 'learningRate' | 'warmupSteps' | 'recompute'>
>;

export interface FitOptions {
  /** Passes over the data. With `maxSteps` or `maxSeconds` alone there is no limit on them. */
  epochs?: number;
  /** A limit on optimizer steps. */
  maxSteps?: number;
  /** A limit on the clock, validation included. A schedule is shortened to end there, so such a run does not repeat exactly. */
  maxSeconds?: number;
  /** Sequences in each forward pass. */
  batchSize?: number;
  /** Batches whose gradients make one step, weighted by their numbers of targets. Default 1. */
  accumulate?: number;
  /** Runs each block again in the backward pass in place of keeping its activations. It changes no result. */
  recompute?: boolean;
  /** The peak rate of AdamW. */
  learningRate?: number;
  /** Steps over which the rate rises from 0. */
  warmupSteps?: number;
  /** How the rate falls after warm-up, reaching `decayTo` times its peak at the last step. */
  schedule?: 'constant' | 'linear' | 'cosine';
  /** Default 0.1. */
  decayTo?: number;
  /** Applied to matrices, not to biases or norms. */
  weightDecay?: number;
  /** Default 0.9. */
  beta1?: number;
  beta2?: number;
  /** Default 1e-8. */
  epsilon?: number;
  /** The largest gradient norm, or 0 for no clipping. */
  clipNorm?: number;
  /** Stops after this many epochs without a better validation score. 0 never does. */
  patience?: number;
  /** Whether to end with the weights that validated best, rather than the last. Default true. */
  keepBest?: boolean;
  /** Fixes shuffling, dropout, masks and negatives. Default: the model's seed. */
  seed?: number;
  /** A folder to save a checkpoint in after each epoch, and when training stops. */
  out?: string;
  /** Also saves every this many steps. */
  saveEvery?: number;
  /** Goes on from the checkpoint in this folder, or in `out` if true. Its settings become the defaults. */
  resume?: boolean | string;
  /** Stops after the current step and saves. `fit` then resolves as usual. */
  signal?: AbortSignal;
  /** Writes a line for each epoch, and on a terminal a bar, to standard error. Default: only on a terminal. */
  progress?: boolean;
  onStep?(report: StepReport): unknown;
  onEpoch?(report: EpochReport): unknown;
}

/** How long to train. These may change when a run is resumed. */
export const limitEntries = {
  epochs: v.optional(integer()),
  maxSteps: v.optional(integer()),
  maxSeconds: v.optional(positive()),
  patience: v.optional(integer(0), 0),
  keepBest: v.optional(flag(), true),
  saveEvery: v.optional(integer()),
};

/** What decides each step. A resumed run must keep these. */
export const recipeEntries = {
  batchSize: integer(),
  accumulate: v.optional(integer(), 1),
  learningRate: positive(),
  warmupSteps: v.optional(integer(0), 0),
  schedule: v.optional(oneOf(['constant', 'linear', 'cosine']), 'constant'),
  decayTo: v.optional(between(0, 1), 0.1),
  weightDecay: v.optional(between(0), 0),
  beta1: v.optional(rate(), 0.9),
  beta2: v.optional(rate(), 0.999),
  epsilon: v.optional(positive(), 1e-8),
  clipNorm: v.optional(between(0), 1),
  seed: integer(0),
};

const folder = () => v.pipe(v.string('the path of a folder'), v.nonEmpty('the path of a folder'));

/** What belongs to one call, and is not saved. */
export const callEntries = {
  out: v.optional(folder()),
  resume: v.optional(
    instance<boolean | string>(
      (value) => value !== '' && ['boolean', 'string'].includes(typeof value),
      'true or a folder',
    ),
  ),
  recompute: v.optional(flag()),
  signal: v.optional(abortSignal()),
  progress: v.optional(flag()),
  onStep: v.optional(callback<(report: StepReport) => unknown>()),
  onEpoch: v.optional(callback<(report: EpochReport) => unknown>()),
};

export const fitEntries = { ...limitEntries, ...recipeEntries, ...callEntries };
export type FitSettings = v.InferOutput<v.ObjectSchema<typeof fitEntries, undefined>>;
