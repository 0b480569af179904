import type { Quantization } from '../index';
import { pick } from './flags';

export interface LoadingFlags {
  ignore?: string[];
  base?: string;
  otherWeights?: boolean;
  quantize?: Quantization;
}

/** What the flags say to `loadModel`. */
export const loadingOptions = (given: LoadingFlags) => pick(given, ['ignore', 'base', 'otherWeights', 'quantize']);
