import { defineKernel } from '../kernel';
import type * as tf from '../tf';
import type { IndexedAttrs, IndexedInputs } from './indexed-attention';

/** `IndexedAttention` without a gradient, and with each query's largest score: [out, lse, peaks]. */
export const PeakedAttention = defineKernel<IndexedInputs, IndexedAttrs, tf.Tensor[]>('PeakedAttention');
