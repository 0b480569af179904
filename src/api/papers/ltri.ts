import { between, integer, parseOptions } from '../../data/options';
import { deriveSeed, Random } from '../../data/random';
import * as v from '../../data/valibot';
import {
  type Observation,
  observe,
  retrievalHeadsOf,
  searchThresholds,
  smallestLambda,
  spansOf,
} from '../../inference/ltri/calibration';
import { type LtriContextOptions, ltriEntries, ltriSettings } from '../../inference/ltri/options';
import type { CausalLM } from '../text/causal-lm';
import { type AnsweredPrompt, encodeAnswered } from './answered';

export interface LtriCalibrationOptions extends Omit<LtriContextOptions, 'type' | 'retrievalHeads' | 'lambda'> {
  /** The tokens for each index vector that λ aims at. Default: `blockSize` / `vectors`. */
  tokensPerVector?: number;
  /** The random pairs of `quantile` and `overlap` tried in each layer, beside those given. Default 64. */
  steps?: number;
  /** Default 0. */
  seed?: number;
}

export interface LtriCalibration {
  /** For `generate`: the options given, with `retrievalHeads` and each layer's `quantile`, `overlap` and `lambda`. */
  context: LtriContextOptions;
  /** By layer and head: the share of answer tokens that were copied while the head attended most to their source. */
  headScores: number[][];
  /** By layer: the mean F1 between an answer's tokens and the span closest to them. */
  f1: number[];
  /** The samples that the model answered exactly. Only they count towards `headScores`. */
  solved: number;
}

const where = 'calibrateLtri';
const { retrievalHeads: _, lambda: __, ...contextEntries } = ltriEntries;
const entries = {
  ...contextEntries,
  tokensPerVector: v.optional(between(1)),
  steps: v.optional(integer(0), 64),
  seed: v.optional(integer(0), 0),
};

/**
 * Fits the `ltri` context to a model. Each answer must be a copy of one stretch of its prompt, and the prompts must be
 * short enough for the model to answer with dense attention. Each is read once.
 */
export async function calibrateLtri(
  model: CausalLM,
  samples: readonly AnsweredPrompt[],
  options: LtriCalibrationOptions = {},
): Promise<LtriCalibration> {
  const needles = encodeAnswered(where, model, samples).map(({ prompt, answer }, i) => {
    const starts = [...prompt.keys()].filter((at) => answer.every((token, j) => prompt[at + j] === token));
    if (starts.length === 1) return { prompt, answer, start: starts[0] };
    throw new Error(
      `${where}: the tokens of an answer must be in its prompt once, but those of sample ${i} are there ${starts.length} times. Mind a leading space, or give token ids.`,
    );
  });
  const { tokensPerVector, steps, seed, ...parsed } = parseOptions(where, entries, options);
  const settings = ltriSettings({ ...parsed, retrievalHeads: [] }, model.config);
  const { blockSize, sinks } = settings;

  const observations: Observation[] = [];
  for (const needle of needles) observations.push(await observe(model.network, needle, settings));
  const solved = observations.filter((one) => one.solved);
  if (solved.length === 0)
    throw new Error(`${where}: the model answered none of the ${needles.length} samples. Give shorter or easier ones.`);
  const headScores = solved[0].copied.map((heads, layer) =>
    heads.map((_, head) => solved.reduce((sum, { copied }) => sum + copied[layer][head], 0) / solved.length),
  );

  const layers = headScores.map((_, layer) => {
    const blocks = observations.flatMap((one) => one.samples[layer]);
    if (!blocks.some(({ evidence }) => evidence)) {
      throw new Error(
        `${where}: no answer lies in a whole block of ${blockSize} after the ${sinks} sinks. Give longer prompts or a smaller "blockSize".`,
      );
    }
    const given = { quantile: settings.quantile[layer], overlap: settings.overlap[layer] };
    const random = new Random(deriveSeed(seed, 'ltri', layer));
    const found = searchThresholds(blocks, given, settings, { steps, random });
    const spans = blocks.flatMap((block) => spansOf(block, found, settings));
    const vectors = blocks.length * (tokensPerVector ? blockSize / tokensPerVector : settings.vectors);
    return { ...found, lambda: smallestLambda(spans, vectors) };
  });
  const each = (name: keyof (typeof layers)[number]) => layers.map((layer) => layer[name]);
  const context: LtriContextOptions = {
    type: 'ltri',
    ...Object.fromEntries(Object.entries(options).filter(([key]) => key in contextEntries)),
    retrievalHeads: retrievalHeadsOf(headScores),
    quantile: each('quantile'),
    overlap: each('overlap'),
    lambda: each('lambda'),
  };
  return { context, headScores, f1: each('f1'), solved: solved.length };
}
