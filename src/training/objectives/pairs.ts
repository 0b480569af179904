import { Hash } from '../../data/hash';
import type { Corpus } from './tokens';

export interface TokenPair {
  source: Int32Array;
  target: Int32Array;
}

/** Teacher forcing. The decoder starts from `endToken`, and predicts each token of the target and then `endToken`. */
export function targetsGivenSources(pairs: readonly TokenPair[], endToken: number): Corpus {
  return {
    size: pairs.length,
    fingerprint: pairs.reduce((hash, { source, target }) => hash.words(source).words(target), new Hash()).hex(),
    protocol: "each target's tokens and its end, given the source and the true tokens before",
    example(index) {
      const { source, target } = pairs[index];
      const framed = Int32Array.from([endToken, ...target, endToken]);
      return { source, input: framed.subarray(0, -1), targets: framed.subarray(1) };
    },
  };
}
