/** The memory that training will take, worked out before it starts, and the settings that would fit where it is too much. */

import { gib } from '../kernels/memory';
import type { TransformerConfig } from '../models/config';
import type { Objective } from './objective';
import type { FitSettings } from './options';

export interface Workload {
  config: TransformerConfig;
  /** The number of values in all weights, and in those that are trained. */
  weights: number;
  trained: number;
  objective: Pick<Objective, 'size' | 'lengths' | 'validate'>;
}

type Sizing = Pick<FitSettings, 'batchSize' | 'recompute' | 'out'>;

/** The process itself, with its libraries and a tokenizer. */
const baseBytes = 2 ** 28;

/** What the backward pass of one batch needs of its forward pass. Every attention type is counted as dense. */
export function activationBytes({ config, objective }: Workload, { batchSize, recompute }: Sizing): number {
  const { dim, layers, heads, keyHeads, headDim, ffnDim, activation } = config;
  const { mean = 0, longest = 0 } = objective.lengths ?? {};
  const tokens = longest + (Math.min(batchSize, objective.size) - 1) * mean;
  const hidden = config.ffnChunkSize ? 0 : (activation.endsWith('glu') ? 3 : 2) * ffnDim;
  const block = 4 * dim + (3 * heads + 2 * keyHeads) * headDim + hidden;
  // Most tokens never enter a compressed block, and the gradients inside a block take about half as much again.
  if (config.compression) return 4 * tokens * 4 * dim;
  const kept = config.reversible ? block : recompute ? layers * dim + block : layers * block;
  return 4 * tokens * (kept + block / 2);
}

export function trainingBytes(work: Workload, sizing: Sizing): number {
  // Each trained weight has a gradient, two moments and perhaps its best value. Saving copies it twice, and its moments.
  const state = work.weights + (work.objective.validate ? 4 : 3) * work.trained;
  return baseBytes + 4 * state + Math.max(activationBytes(work, sizing), sizing.out ? 16 * work.trained : 0);
}

/** n, n / 2 and so on down to 1, in whole numbers. */
export const halvings = (n: number): number[] => (n > 1 ? [n, ...halvings(Math.floor(n / 2))] : [1]);

/** Batches that make the same step in less memory, the fastest first. */
function* smallerBatches(work: Workload, settings: FitSettings) {
  for (const recompute of settings.recompute ? [true] : [false, true]) {
    for (const batchSize of halvings(Math.min(settings.batchSize, work.objective.size))) {
      const accumulate = Math.ceil((settings.batchSize * settings.accumulate) / batchSize);
      const advice = `"batchSize" ${batchSize} with "accumulate" ${accumulate}${recompute ? ' with "recompute"' : ''}`;
      yield { sizing: { ...settings, batchSize, recompute }, advice };
    }
  }
}

/** Each way to need less, from the mildest. */
function* remedies(work: Workload, settings: FitSettings, { resumed, adaptable }: Freedom) {
  if (resumed) yield { bytes: trainingBytes(work, { ...settings, recompute: true }), advice: 'Give "recompute"' };
  // Adapters are a hundredth of a model or less.
  const forms = [work, ...(adaptable ? [{ ...work, trained: work.weights / 100 }] : [])];
  for (const length of halvings(work.objective.lengths?.longest ?? 1)) {
    const shorter = length < (work.objective.lengths?.longest ?? 0);
    for (const form of forms) {
      const cut = shorter
        ? { ...form, objective: { ...form.objective, lengths: { mean: length, longest: length } } }
        : form;
      const start = [
        resumed && 'Start a new run.',
        form !== work && 'Train LoRA adapters (withLoRA, or --lora).',
        shorter && `Use sequences of at most ${length} tokens.`,
      ].filter(Boolean);
      for (const { sizing, advice } of smallerBatches(cut, settings))
        yield { bytes: trainingBytes(cut, sizing), advice: [...start, `Give ${advice}`].join(' ') };
    }
  }
}

/** What limits the advice: a resumed run must keep its batches, and not every model can be given adapters. */
interface Freedom {
  resumed: boolean;
  adaptable: boolean;
}

export function requireRoom(work: Workload, settings: FitSettings, limit: number, freedom: Freedom): void {
  const needed = trainingBytes(work, settings);
  if (needed <= limit) return;
  const problem = `This training needs about ${gib(needed)} of memory, and ${gib(limit)} can be used here.`;
  // The estimate is rough, so advice leaves a margin.
  for (const { bytes, advice } of remedies(work, settings, freedom))
    if (bytes <= 0.8 * limit) throw new Error(`${problem} ${advice}, which needs about ${gib(bytes)}.`);
  throw new Error(`${problem} No setting makes it fit. Use a smaller model.`);
}
