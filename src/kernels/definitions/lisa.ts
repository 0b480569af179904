/** LISA's two kernels. Below, width = books · codewords. */

import { defineKernel } from '../kernel';
import type * as tf from '../tf';

export type QuantizeInputs = {
  /** [rows, dim] */
  x: tf.Tensor;
  /** [books, codewords, dim] */
  books: tf.Tensor;
  /** Shaped like the books. A codeword's logit is its selector times what the earlier books left of x. */
  selectors: tf.Tensor;
};

export interface QuantizeAttrs {
  /** Whether shares are the softmax of the logits. Otherwise they are one-hot, with that softmax's gradient. */
  soft: boolean;
  /** Leaves out the shares and vectors. Only for hard codes that need no gradient. */
  codesOnly: boolean;
}

/** [codes, shares, vectors]: int32 [rows, books], [rows, width] and [rows, dim]. A tie goes to the lowest code. */
export const LisaQuantize = defineKernel<QuantizeInputs, QuantizeAttrs, tf.Tensor[]>('LisaQuantize', {
  inputs: ['x', 'books', 'selectors'],
  outputs: [true, true, true],
  compute([, dShares, dVectors], inputs, attrs, [codes, shares, vectors]) {
    const [x, books, selectors] = LisaQuantizeGrad.run({ ...inputs, codes, shares, vectors, dShares, dVectors }, attrs);
    return { x, books, selectors };
  },
});

/** [dx, dBooks, dSelectors] */
export const LisaQuantizeGrad = defineKernel<
  QuantizeInputs & Record<'codes' | 'shares' | 'vectors' | 'dShares' | 'dVectors', tf.Tensor>,
  QuantizeAttrs,
  tf.Tensor[]
>('LisaQuantizeGrad');

export type HistogramInputs = {
  /** int32 [batch, length]: each slot's row of `codes` and `shares`, or -1 for padding */
  ids: tf.Tensor;
  /** int32 [size, books] */
  codes: tf.Tensor;
  /** [size, width]. Hard shares repeat the codes, and are given only to receive a gradient. */
  shares?: tf.Tensor;
  /** [books, codewords, codewords]: the logit of each query codeword for each key codeword */
  scores: tf.Tensor;
  /** [books, codewords, dim] */
  values: tf.Tensor;
  /** [batch, width]: the histograms of earlier tokens */
  initial?: tf.Tensor;
};

export interface HistogramAttrs {
  soft: boolean;
  causal: boolean;
  /** Counts shrink by e^-decay at each real token. 0 unless causal. */
  decay: number;
}

/**
 * The most weight that one more count of a codeword is taken to gain. An absent codeword can outscore the present ones
 * by any amount, and its straight-through gradient would overflow.
 */
export const gainCeiling = 1e6;

/** [out, last]: [batch, length, dim], zero at padding, and the final histograms [batch, width], which have no gradient. */
export const LisaAttention = defineKernel<HistogramInputs, HistogramAttrs, tf.Tensor[]>('LisaAttention', {
  inputs: ['ids', 'codes', 'shares', 'scores', 'values', 'initial'],
  compute([dOut], inputs, attrs) {
    const [scores, values, shares] = LisaAttentionGrad.run({ ...inputs, dOut }, attrs);
    return { scores, values, shares };
  },
});

/** [dScores, dValues], and dShares if there are shares. */
export const LisaAttentionGrad = defineKernel<HistogramInputs & { dOut: tf.Tensor }, HistogramAttrs, tf.Tensor[]>(
  'LisaAttentionGrad',
);
