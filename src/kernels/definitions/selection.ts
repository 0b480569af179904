/** Sorting, searching and picking along the rows of a matrix. The results are int32 and have no gradient. */

import { defineKernel, type NoAttrs } from '../kernel';
import type * as tf from '../tf';

/** [rows, count]: the indices of each row's smallest (or largest) values, in order. Ties go to the lower index. */
export const SortIndices = defineKernel<{ x: tf.Tensor }, { count: number; descending: boolean }>('SortIndices');

/** [rows, m]: for each of values [rows, m], how many entries of its row of sorted [rows, n] are smaller. */
export const LowerBound = defineKernel<{ sorted: tf.Tensor; values: tf.Tensor }, NoAttrs>('LowerBound');

/** [rows, m]: int32 x [rows, n] at ids [rows, m], or -1 where the id is -1. */
export const TakeIndices = defineKernel<{ x: tf.Tensor; ids: tf.Tensor }, NoAttrs>('TakeIndices');

/** ids [rows, m], each below n, as indices into rows of n laid end to end. -1 stays -1. */
export const FlatIndices = defineKernel<{ ids: tf.Tensor }, { n: number }>('FlatIndices');
