/** FlashPrefill's calibration (its appendix A), which serves AnchorAttention's threshold as well. */
import * as tf from '@tensorflow/tfjs';
import * as v from 'valibot';
import { between, describe, integer, parseOptions } from '../data/options';
import type { AttentionConfig } from '../layers/attention/registry';
import { DensityMeter } from '../layers/attention/sparse/density';
import { CausalLM } from './causal-lm';
import type { TextInput } from './text-model';

export interface Calibration {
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

const entries = { density: between(0, 1), steps: v.optional(integer(), 12) };

function typeOf(model: CausalLM): keyof typeof scales {
  const layers = model.config.attention.filter((layer) => layer.type === 'flash-prefill' || layer.type === 'anchor');
  if (new Set(layers.map(({ type }) => type)).size !== 1) {
    throw new Error(
      "calibrateThreshold: the model needs flash-prefill or anchor attention, and not both. Pass model.withAttention('flash-prefill').",
    );
  }
  if (
    layers.some((layer) => Object.entries(layer).some(([key, value]) => key.startsWith('top') && value !== undefined))
  )
    throw new Error('calibrateThreshold: topBlocks, topKeys and topMass replace the threshold. Leave them out.');
  return layers[0].type;
}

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

/**
 * Finds the threshold, shared by all `flash-prefill` or `anchor` layers, that comes closest to a density from below on
 * sample prompts. Each of the `steps` (default 12) of the bisection reads every prompt once. The model is not changed.
 */
export async function calibrateThreshold(
  model: CausalLM,
  prompts: readonly TextInput[],
  options: { density: number; steps?: number },
): Promise<Calibration> {
  if (!(model instanceof CausalLM))
    throw new Error(`calibrateThreshold: expected a CausalLM, but got ${describe(model)}.`);
  if (!Array.isArray(prompts) || prompts.length === 0)
    throw new Error(`calibrateThreshold: expected an array of one or more prompts, but got ${describe(prompts)}.`);
  const { density, steps } = parseOptions('calibrateThreshold', entries, options);
  const type = typeOf(model);
  const encoded = prompts.map((prompt) => model.encode(prompt));
  const attempt = async (t: number): Promise<Calibration> => {
    const threshold = scales[type](t);
    const attention = model.config.attention.map((layer) => (layer.type === type ? { ...layer, threshold } : layer));
    return { attention, threshold, density: await densityOf(model.withAttention(attention), encoded) };
  };
  if (density === 1) return attempt(1);
  let best = await attempt(0);
  if (best.density > density) {
    throw new Error(
      `calibrateThreshold: the sparsest threshold still has a density of ${best.density.toFixed(3)} on these prompts, above ${density}. Use longer prompts, a smaller blockSize or a smaller window.`,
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
