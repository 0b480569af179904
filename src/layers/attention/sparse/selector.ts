import type * as tf from '@tensorflow/tfjs';
import type { Pass } from '../../pass';
import type { Aligned } from './aligned';

/** What `attendIndexed` needs beside the tokens. Keys are named by position. */
export type Selection = {
  /** int32 [batch, 1 or heads, groups, runs, 2]. Later keys and padding may be listed: they stay hidden. */
  runs: tf.Tensor;
  /** A bound on the keys that one group lists, if one is known. The composite kernel pays for that many. */
  mostKeys?: number;
  keyMarks?: tf.Tensor;
  queryRanges?: tf.Tensor;
  required?: number;
};

export interface Selector {
  /** The consecutive queries that share a list of keys. */
  groupSize: number;
  /** Whether a group's list may depend on its own or later tokens. */
  lookahead: boolean;
  /** Runs unrecorded, in a scope of its own. While decoding it gets one whole sequence, whatever the pass's layout. */
  select(tokens: Aligned, pass: Pass): Selection;
}
