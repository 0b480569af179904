/** ZETA's search along a Z-order curve. The results are int32 and have no gradient. */

import { defineKernel } from '../../kernel';
import type * as tf from '../../tf';

/**
 * [rows]: the first `dims` channels of x [rows, width], each quantised to ⌊2^bits · (tanh x + 1) / 2⌋, with their bits
 * interleaved, highest bit and first channel first.
 */
export const ZOrderCodes = defineKernel<{ x: tf.Tensor }, { dims: number; bits: number }>('ZOrderCodes');

/** A key is stored at its position, so padding comes last. */
export interface ChunkAttrs {
  /** The position of the first query. */
  first: number;
  chunkSize: number;
  causal: boolean;
}

export type WindowInputs = {
  /** [batch, keyHeads, keys]: the position of every key, in the order of their codes */
  order: tf.Tensor;
  /** [batch, heads, queries]: how many of those codes are smaller than the query's */
  places: tf.Tensor;
  /** [batch]: the real tokens of each sequence */
  lengths: tf.Tensor;
};

export interface WindowAttrs extends ChunkAttrs {
  neighbours: number;
}

/**
 * [batch, heads, queries, neighbours]: the keys around each query in the sorted list of the keys that it may use, which
 * are those of earlier chunks if causal and otherwise all real ones. A window is shifted to fit at the ends of the
 * list, and filled with -1 if the list is too short.
 */
export const ZOrderWindows = defineKernel<WindowInputs, WindowAttrs>('ZOrderWindows');

/** Whether every query may use every listed key, as when decoding within a chunk. */
export const seesWholeList = ({ first, chunkSize, causal }: ChunkAttrs, keys: number) =>
  causal && first - (first % chunkSize) >= keys;
