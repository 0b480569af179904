/** FlashPrefill's calibration (its appendix A), which serves AnchorAttention's threshold as well. */

import { between, describe, integer, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import type { AttentionConfig } from '../../layers/attention/registry';
import { DensityMeter } from '../../layers/attention/sparse/density';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';
import type { TextInput } from '../text/text-model';

export interface ThresholdCalibrationOptions {
  /** The share of dense attention's pairs that the sparse layers may use on the prompts. */
  density: number;
  /** The steps of the bisection. Each reads every prompt once. Default 12. */
  steps?: number;
}

export interface ThresholdCalibration {
  /** Each layer's options with the threshold filled in, for `withAttention`. */
  attention: AttentionConfig[];
  threshold: number;
  /** What that threshold gives on the prompts. It is never above the density asked for. */
  density: number;
}

/** Each type's threshold, from its sparsest at 0 to dense at 1. */
const scales = {
  'flash-prefill': (t: number) => (t === 1 ? 0 : Math.exp(t / (t - 1))),
  anchor: (t: number) => Math.max(-1e6, Math.min(1e6, 4 * Math.tan(Math.PI * (t - 0.5)))),
};

const rivals = ['topBlocks', 'topKeys', 'topMass'];

const entries = { density: between(0, 1), steps: v.optional(integer(), 12) };

async function densityOf(model: CausalLM, prompts: readonly Int32Array[]): Promise<number> {
  const meter = new DensityMeter();
  try {
    for (const prompt of prompts) tf.tidy(() => void model.network.body.forward([prompt], { hooks: meter.hooks }));
    return (await meter.read()) ?? 1;
  } finally {
    meter.dispose();
    model.dispose();
  }
}

async function calibrate(
  where: string,
  type: keyof typeof scales,
  model: CausalLM,
  prompts: readonly TextInput[],
  options: ThresholdCalibrationOptions,
): Promise<ThresholdCalibration> {
  requireCausalLM(where, model);
  if (!Array.isArray(prompts) || prompts.length === 0)
    throw new Error(`${where}: expected an array of one or more prompts, but got ${describe(prompts)}.`);
  const { density, steps } = parseOptions(where, entries, options);
  const layers = model.config.attention.filter((layer) => layer.type === type);
  if (layers.length === 0)
    throw new Error(`${where}: the model needs ${type} attention. Pass model.withAttention('${type}').`);
  const [rival] =
    layers.flatMap(Object.entries).find(([key, value]) => rivals.includes(key) && value !== undefined) ?? [];
  if (rival) throw new Error(`${where}: "${rival}" replaces the threshold. Leave it out.`);

  const encoded = prompts.map((prompt) => model.encode(prompt));
  const attempt = async (t: number): Promise<ThresholdCalibration> => {
    const threshold = scales[type](t);
    const attention = model.config.attention.map((layer) => (layer.type === type ? { ...layer, threshold } : layer));
    return { attention, threshold, density: await densityOf(model.withAttention(attention), encoded) };
  };
  if (density === 1) return attempt(1);
  let best = await attempt(0);
  if (best.density > density) {
    throw new Error(
      `${where}: the sparsest threshold still has a density of ${best.density.toFixed(3)} on these prompts, above ${density}. Use longer prompts or a smaller "blockSize".`,
    );
  }
  let [low, high] = [0, 1];
  for (let step = 0; step < steps; step++) {
    const middle = (low + high) / 2;
    const found = await attempt(middle);
    if (found.density > density) high = middle;
    else [low, best] = [middle, found];
  }
  return best;
}

/** Finds one threshold for all `flash-prefill` layers, the densest within `density` on the prompts. The model is not changed. */
export function calibrateFlashPrefill(
  model: CausalLM,
  prompts: readonly TextInput[],
  options: ThresholdCalibrationOptions,
): Promise<ThresholdCalibration> {
  return calibrate('calibrateFlashPrefill', 'flash-prefill', model, prompts, options);
}

/** Finds one threshold for all `anchor` layers, the densest within `density` on the prompts. The model is not changed. */
export function calibrateAnchor(
  model: CausalLM,
  prompts: readonly TextInput[],
  options: ThresholdCalibrationOptions,
): Promise<ThresholdCalibration> {
  return calibrate('calibrateAnchor', 'anchor', model, prompts, options);
}
