/** The training procedure of Treeformer. */

import { describe, instance, integer, parseOptions } from '../../../data/options';
import { deriveSeed } from '../../../data/random';
import * as v from '../../../data/valibot';
import { resolveAttention } from '../../../layers/attention/registry';
import { branchingOf, type TreeformerOptions } from '../../../layers/attention/treeformer';
import type { FitOptions, FitReport } from '../../../training/options';
import { Model } from '../../model';

export interface BootstrapOptions<Options extends FitOptions = FitOptions> {
  /** Optimizer steps in all, shared equally among the stages. */
  steps: number;
  /** The trees to end with. Default: the defaults of treeformer attention. */
  attention?: Omit<TreeformerOptions, 'type'> & { type?: 'treeformer' };
  /** How many layers to convert, counted from the last. Default: all. */
  layers?: number;
  /** How many layers are converted at a time. Default 3. */
  layersPerStage?: number;
  /** The height at which a converted layer's trees start. Default 1. */
  firstHeight?: number;
  /** Passed to each stage's `fit`. Each stage starts a new optimizer and schedule, and by default keeps its last weights. */
  fit?: Omit<Options, 'epochs' | 'maxSteps' | 'maxSeconds' | 'patience' | 'resume'>;
}

export interface BootstrapStage {
  /** The height of each layer's trees, with 0 for a layer that is not converted yet. */
  heights: number[];
  report: FitReport;
}

const record = () =>
  instance<object>((value) => typeof value === 'object' && value !== null && !Array.isArray(value), 'an object');

const entries = {
  steps: integer(),
  attention: v.optional(record(), {}),
  layers: v.optional(integer()),
  layersPerStage: v.optional(integer(), 3),
  firstHeight: v.optional(integer(), 1),
  fit: v.optional(record(), {}),
};

function refuse(problem: string): never {
  throw new Error(`bootstrapTrees: ${problem}.`);
}

/** Each stage's heights. Layers converted earlier keep their full trees while the new ones grow. */
function planStages(depth: number, height: number, { layers = depth, layersPerStage, firstHeight }: Plan): number[][] {
  if (layers > depth) refuse(`"layers" is ${layers}, but the model has only ${depth}`);
  if (firstHeight > height) refuse(`the trees' height (${height}) must be at least "firstHeight" (${firstHeight})`);
  const stages: number[][] = [];
  for (let done = 0; done < layers; done += layersPerStage) {
    const reached = Math.min(layers, done + layersPerStage);
    for (let growing = firstHeight; growing <= height; growing++) {
      stages.push(
        new Array<number>(depth)
          .fill(0)
          .fill(growing, depth - reached)
          .fill(height, depth - done),
      );
    }
  }
  return stages;
}

type Plan = { layers?: number; layersPerStage: number; firstHeight: number };

/**
 * Turns a trained model into a Treeformer by the paper's two-level bootstrapping (Algorithm 1): a few layers at a
 * time from the last to the first, and within those one tree level at a time, training after each change.
 *
 * The given model is left as it is. The result is a new one, for the caller to dispose. If `fit.signal` aborts, it is
 * the model of the stage under way.
 */
export async function bootstrapTrees<M extends Model & { fit(data: never, options?: FitOptions): Promise<FitReport> }>(
  model: M,
  data: Parameters<M['fit']>[0],
  options: BootstrapOptions<NonNullable<Parameters<M['fit']>[1]>>,
): Promise<{ model: M; stages: BootstrapStage[] }> {
  if (!(model instanceof Model))
    refuse(`expected a model such as SASRec, BERT or CausalLM, but got ${describe(model)}`);
  const settings = parseOptions('bootstrapTrees', entries, options);
  const fit: FitOptions = settings.fit;
  const limit = (['epochs', 'maxSteps', 'maxSeconds', 'patience', 'resume'] as const).find(
    (name) => fit[name] !== undefined,
  );
  if (limit) refuse(`"fit.${limit}" cannot be used, since "steps" decides how long each stage trains. Leave it out`);
  const target = resolveAttention({ type: 'treeformer', ...settings.attention }, false);
  if (target.type !== 'treeformer') return refuse(`"attention" must be treeformer, but it is ${target.type}`);
  const branching = branchingOf(target);
  const plan = planStages(model.config.layers, branching.length, settings);
  if (settings.steps < plan.length)
    refuse(`"steps" must be at least the ${plan.length} stages, but got ${settings.steps}`);

  const shared = { ...target, height: undefined, preset: undefined };
  const stepsBefore = (stage: number) => Math.floor((settings.steps * stage) / plan.length);
  const stages: BootstrapStage[] = [];
  let current = model;
  try {
    for (const [stage, heights] of plan.entries()) {
      const previous = current;
      current = previous.withAttention(
        heights.map((height, layer) =>
          height === 0 ? model.config.attention[layer] : { ...shared, branching: branching.slice(0, height) },
        ),
      );
      if (previous !== model) previous.dispose();
      for (const [name, weight] of current.weights) weight.trainable = model.weights.get(name)?.trainable ?? true;
      const report = await current.fit(data, {
        keepBest: false,
        ...fit,
        patience: 0,
        maxSteps: stepsBefore(stage + 1) - stepsBefore(stage),
        // With one seed, every stage would begin on the same batches.
        seed: deriveSeed(fit.seed ?? model.config.seed, 'stage', stage),
      });
      stages.push({ heights, report });
      if (fit.signal?.aborted) break;
    }
    return { model: current, stages };
  } catch (error) {
    if (current !== model) current.dispose();
    throw error;
  }
}
