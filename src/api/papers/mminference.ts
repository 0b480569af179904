/** MMInference's offline search, over a model's layers. */

import { between, integer, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import {
  type MMInferenceSettings,
  mminferenceSettings,
  type PatternOptions,
  patternList,
  withoutPatterns,
} from '../../layers/attention/mminference/options';
import { type HeadResult, LayerSearch, searchSpace } from '../../layers/attention/mminference/search';
import { MultiHead } from '../../layers/attention/multi-head';
import type { AttentionConfig } from '../../layers/attention/registry';
import { Layout } from '../../layers/layout';
import type { Hooks } from '../../layers/pass';
import { resolveInserts } from '../../models/inserts';
import { rotate } from '../../ops/rotary';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';
import { MixedEncoder, type MixedInput } from '../text/mixed-input';
import type { TextInput } from '../text/text-model';

export interface MMInferenceCalibrationOptions {
  /** The share of dense attention's pairs that a head may use on the sample. Default 0.35. */
  density?: number;
  /** The tokens in a frame, which grids then try as their stride too. */
  frameSize?: number;
  /** The patterns to choose among. Default: the paper's, scaled to the sample's length and to `density`. */
  candidates?: readonly PatternOptions[];
}

export interface MMInferenceCalibration {
  /** Each layer's options with `headPatterns` filled in, for `withAttention`. */
  attention: AttentionConfig[];
  /** By layer and head, on the sample: the relative L2 error of the output, and the density. Other layers have none. */
  heads: { error: number; density: number }[][];
}

const entries = {
  density: v.optional(v.pipe(between(0, 1), v.gtValue(0, 'above 0')), 0.35),
  frameSize: v.optional(v.pipe(integer(), v.maxValue(4096, 'at most 4096'))),
  candidates: v.optional(patternList),
};

/** What enters each layer's attention when the layers to be searched are dense, and each token's modality. */
function capture(model: CausalLM, sample: TextInput | MixedInput) {
  const encoder = new MixedEncoder(model);
  const ids = encoder.encode(sample);
  const dense = model.withAttention(model.config.attention.map((one) => (one.type === 'mminference' ? 'dense' : one)));
  const inputs: tf.Tensor2D[] = [];
  const hooks: Hooks = {
    tap: (point, _, x) => void (point === 'attention-input' && inputs.push(tf.keep(tf.clone(x)))),
  };
  try {
    return tf.tidy(() => {
      const inserts = encoder.inserts();
      dense.network.body.withInserts(inserts).forward([ids], { hooks });
      const { modalities = new Int32Array(ids.length) } = resolveInserts(ids, model.vocabularySize, inserts);
      return { inputs, modalities };
    });
  } catch (error) {
    tf.dispose(inputs);
    throw error;
  } finally {
    dense.dispose();
  }
}

/** The heads of a layer's input, after rotation. */
function headsOf(attention: MultiHead, x: tf.Tensor2D) {
  const layout = Layout.packed([x.shape[0]]);
  const { frequencies } = attention.host;
  const { q, k, v } = attention.project(x, { layout });
  const turn = (part: tf.Tensor4D) => (frequencies ? rotate(part, layout.angles(frequencies)) : part);
  return { q: turn(q), k: turn(k), v, lengths: tf.tensor1d([x.shape[0]]) };
}

/**
 * Chooses each head's boundary type and patterns in all `mminference` layers, by the error of its output on one sample.
 * A layer is searched in its own form, with or without `lookahead`. The model is not changed.
 */
export async function calibrateMMInference(
  model: CausalLM,
  sample: TextInput | MixedInput,
  options: MMInferenceCalibrationOptions = {},
): Promise<MMInferenceCalibration> {
  requireCausalLM('calibrateMMInference', model);
  const { density, frameSize, candidates } = parseOptions('calibrateMMInference', entries, options);
  if (candidates && frameSize)
    throw new Error('calibrateMMInference: "candidates" have their own strides, so leave "frameSize" out.');
  if (!model.config.attention.some(({ type }) => type === 'mminference'))
    throw new Error(
      "calibrateMMInference: the model needs mminference attention. Pass model.withAttention('mminference').",
    );
  const { inputs, modalities } = capture(model, sample);
  const space = candidates ?? searchSpace(modalities.length, density, frameSize);

  const searchLayer = async (attention: MultiHead, x: tf.Tensor2D, job: MMInferenceSettings) => {
    const heads = tf.tidy(() => headsOf(attention, x));
    const search = new LayerSearch({ ...heads, modalities: [modalities] }, attention.host, job);
    try {
      return await search.choose(await search.tables(space, density), density);
    } finally {
      tf.dispose(heads);
    }
  };
  const result: MMInferenceCalibration = { attention: [...model.config.attention], heads: [] };
  try {
    for (const [layer, config] of model.config.attention.entries()) {
      const { attention } = model.network.body.blocks[layer];
      let found: HeadResult[] = [];
      if (config.type === 'mminference' && attention instanceof MultiHead) {
        found = await searchLayer(attention, inputs[layer], mminferenceSettings(config, attention.host));
        result.attention[layer] = { ...withoutPatterns(config), headPatterns: found.map(({ pattern }) => pattern) };
      }
      const over = found.findIndex((head) => head.density > density);
      if (over >= 0) {
        throw new Error(
          `calibrateMMInference: in layer ${layer}, the cheapest pattern of head ${over} has a density of ${found[over].density.toFixed(3)}, above ${density}. Use a longer sample or smaller candidates.`,
        );
      }
      result.heads.push(found.map(({ pattern: _, ...figures }) => figures));
    }
    return result;
  } finally {
    tf.dispose(inputs);
  }
}
