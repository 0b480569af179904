/** The settings of `fit` that suit a model which is trained already. docs/fine-tuning.md states the rules. */

import { activationBytes, halvings, trainingBytes, type Workload } from './footprint';
import type { FitOptions, FitSettings, Recipe } from './options';
import { world } from './ranks/world';

/** A batch with more activations than this is no faster for each token. */
const activationBudget = 1.5 * 2 ** 30;
const stepTokens = { adapters: 2048, whole: 8192 };
const leastStepsInEpoch = 8;

/**
 * @param settings With the defaults of a new model, which no choice here exceeds but the rate of adapters.
 * @param fixed What the caller gave, or the settings of the run that is resumed.
 */
export function recipeFor(
  work: Workload,
  settings: FitSettings,
  fixed: FitOptions,
  { adapters, limit }: { adapters: boolean; limit: number },
): Recipe {
  const { size, lengths } = work.objective;
  const isLight = (batchSize: number) =>
    activationBytes(work, { batchSize }) <= activationBudget &&
    trainingBytes(work, { ...settings, batchSize, recompute: false }) <= 0.8 * limit;

  const tokens = stepTokens[adapters ? 'adapters' : 'whole'];
  const most = Math.min(Math.round(tokens / (lengths?.mean ?? 1)), size / leastStepsInEpoch);
  const inStep = halvings(settings.batchSize).find((count) => count <= most) ?? 1;
  const batchSize = fixed.batchSize ?? halvings(inStep).find(isLight) ?? 1;
  const accumulate = fixed.accumulate ?? (fixed.batchSize ? 1 : inStep / batchSize);

  const stepsInEpoch = Math.ceil(size / (batchSize * accumulate * world().size));
  const steps = Math.min(settings.maxSteps ?? Infinity, (settings.epochs ?? Infinity) * stepsInEpoch);
  // Adam moves every entry of a matrix alike, so its effect on a layer's output grows with the width.
  const rate = Math.min(settings.learningRate, 0.03 / work.config.dim) * (adapters ? 10 : 1);
  return {
    batchSize,
    accumulate,
    learningRate: fixed.learningRate ?? Number(rate.toPrecision(2)),
    warmupSteps: fixed.warmupSteps ?? Math.min(settings.warmupSteps, Math.ceil(steps / 10)),
    recompute: settings.recompute ?? !isLight(batchSize),
  };
}
