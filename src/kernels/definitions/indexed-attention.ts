import { defineKernel } from '../kernel';
import type * as tf from '../tf';
import type { AttentionAttrs, AttentionInputs } from './attention';

export type IndexedInputs = AttentionInputs & {
  /**
   * int32 [batch, 1 or heads, groups, runs, 2]: for each group of consecutive queries, the [start, length] of the runs
   * of key slots that it may see. A block is a long run and a stripe a run of one. A start of -1 or a length of 0 is
   * no run, and a run is cut at the last key. Runs of one group must not overlap, or their keys count twice.
   */
  runs: tf.Tensor;
  /** int32 [batch, keyHeads, rules, keys]: a number for each key under each rule, from -1 and below 2^24. */
  keyMarks?: tf.Tensor;
  /** int32 [batch, heads, rules, queries, 2]. A pair meets a rule if the key's mark is in the query's [from, to). */
  queryRanges?: tf.Tensor;
};

export interface IndexedAttrs extends AttentionAttrs {
  /** Queries in a group. The last group may have fewer. */
  groupSize: number;
  /** A group sees only this many keys of its runs, the first ones. The composite form pays for all of them. */
  mostKeys: number;
  /** A pair must meet the first this many rules, and must not meet any of the others. */
  required: number;
}

/**
 * `FusedAttention` over listed keys only. Within its group's runs, a query's keys are still masked by positions, and
 * then by the rules, which can say "in my bucket", "not myself" or "not already seen in another round".
 */
export const IndexedAttention = defineKernel<IndexedInputs, IndexedAttrs, tf.Tensor[]>('IndexedAttention', {
  inputs: ['q', 'k', 'v', 'bias', 'queryPositions', 'keyPositions', 'runs', 'keyMarks', 'queryRanges'],
  outputs: [true, true],
  compute([dOut, dLse], inputs, attrs, [out, lse]) {
    const [q, k, v, bias] = IndexedAttentionGrad.run({ ...inputs, out, lse, dOut, dLse }, attrs);
    return { q, k, v, bias };
  },
});

/** [dq, dk, dv], and dBias if there is a bias. */
export const IndexedAttentionGrad = defineKernel<
  IndexedInputs & { out: tf.Tensor; lse: tf.Tensor; dOut: tf.Tensor; dLse: tf.Tensor },
  IndexedAttrs,
  tf.Tensor[]
>('IndexedAttentionGrad');
