import type { TransformerConfig } from './config';

/** The angle per position of each pair of channels. */
export function rotaryFrequencies({ headDim, rotaryBase, rotaryScaling: scaling }: TransformerConfig): Float32Array {
  return Float32Array.from({ length: headDim / 2 }, (_, pair) => {
    const frequency = rotaryBase ** ((-2 * pair) / headDim);
    if (scaling?.type !== 'llama3') return frequency / (scaling?.factor ?? 1);
    // Llama 3 keeps pairs that turn often within the original length, slows those that hardly do, and blends between.
    const turns = (scaling.originalLength * frequency) / (2 * Math.PI);
    const blend = (turns - scaling.lowFrequencyFactor) / (scaling.highFrequencyFactor - scaling.lowFrequencyFactor);
    const kept = Math.min(1, Math.max(0, blend));
    return frequency * (kept + (1 - kept) / scaling.factor);
  });
}
