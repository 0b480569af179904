import { pick } from './flags';

export interface LoadingFlags {
  ignore?: string[];
  base?: string;
  otherWeights?: boolean;
}

/** What the flags say to `loadModel`. */
export const loadingOptions = (given: LoadingFlags) => pick(given, ['ignore', 'base', 'otherWeights']);
