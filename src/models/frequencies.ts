import { isSliding, type RotaryScaling, type TransformerConfig } from './config';

type Rotary = Pick<TransformerConfig, 'headDim' | 'rotaryBase' | 'rotaryScaling'>;

/**
 * Llama 3 and YaRN keep the pairs that turn often within the original length, slow those that hardly do, and blend
 * between: Llama 3 evenly in turns, and YaRN evenly in pairs. This is how much of its own frequency a pair keeps.
 */
function keptShare({ headDim, rotaryBase }: Rotary, scaling: RotaryScaling, pair: number, frequency: number): number {
  if (scaling.type === 'llama3') {
    const turns = (scaling.originalLength * frequency) / (2 * Math.PI);
    return (turns - scaling.lowFrequencyFactor) / (scaling.highFrequencyFactor - scaling.lowFrequencyFactor);
  }
  if (scaling.type !== 'yarn') return 0;
  const { originalLength, betaFast = 32, betaSlow = 1, truncate = true } = scaling;
  const [fast, slow] = [betaFast, betaSlow].map(
    (turns) => (headDim * Math.log(originalLength / (2 * Math.PI * turns))) / (2 * Math.log(rotaryBase)),
  );
  const first = Math.max(truncate ? Math.floor(fast) : fast, 0);
  const last = Math.min(truncate ? Math.ceil(slow) : slow, headDim - 1);
  return 1 - (pair - first) / (last - first || 0.001);
}

/** The angle per position of each pair of channels. */
export function rotaryFrequencies(config: Rotary): Float32Array {
  const { headDim, rotaryBase, rotaryScaling: scaling } = config;
  return Float32Array.from({ length: headDim / 2 }, (_, pair) => {
    const frequency = rotaryBase ** ((-2 * pair) / headDim);
    if (scaling?.type === 'divisors') return frequency / scaling.divisors[pair];
    if (!scaling || scaling.type === 'linear') return frequency / (scaling?.factor ?? 1);
    const kept = Math.min(1, Math.max(0, keptShare(config, scaling, pair, frequency)));
    return frequency * (kept + (1 - kept) / scaling.factor);
  });
}

export const yarnAttentionFactor = (factor: number, weight = 1) => 1 + 0.1 * weight * Math.log(Math.max(1, factor));

/**
 * Each layer's frequencies, and what multiplies its queries. YaRN's factor goes on the queries, twice, rather than on
 * the angles, so that turning a cached key again does not scale it again. Layers that turn alike share one array.
 */
export function positionsOfLayers(config: TransformerConfig): { frequencies?: Float32Array; queryScale: number }[] {
  const { headDim, attentionScale, slidingWindow } = config;
  const scale = attentionScale === undefined ? 1 : attentionScale / headDim ** -0.5;
  const of = (rotary: Rotary) => {
    if (config.positions !== 'rotary') return { queryScale: scale };
    const { rotaryScaling: scaling } = rotary;
    const factor = scaling?.type === 'yarn' ? (scaling.attentionFactor ?? yarnAttentionFactor(scaling.factor)) : 1;
    return { frequencies: rotaryFrequencies(rotary), queryScale: scale * factor ** 2 };
  };
  const usual = of(config);
  const local = slidingWindow?.rotaryBase ? of({ headDim, rotaryBase: slidingWindow.rotaryBase }) : usual;
  return config.attention.map((_, layer) => (isSliding(config, layer) ? local : usual));
}
