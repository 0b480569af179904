import * as tf from '../../../kernels/tf';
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
  /** Further runs, over which the selector has had to attend already. Where no gradient is needed, that is reused. */
  attended?: { runs: tf.Tensor; mostKeys: number; out: tf.Tensor4D; lse: tf.Tensor3D };
};

export interface Selector {
  /** The consecutive queries that share a list of keys. */
  groupSize: number;
  /** Whether a group's list may depend on its own or later tokens. */
  lookahead: boolean;
  /** Runs unrecorded, in a scope of its own. While decoding it gets one whole sequence, whatever the pass's layout. */
  select(tokens: Aligned, pass: Pass): Selection;
}

/** The same keys as one list of runs. */
export function joined({ attended, ...selection }: Selection): Omit<Selection, 'attended'> {
  if (!attended) return selection;
  const [batch, heads, groups] = selection.runs.shape;
  const parts = [attended, selection].map(({ runs }) =>
    tf.broadcastTo(tf.reshape(runs, [batch, runs.shape[1] ?? 1, groups, -1]), [
      batch,
      heads,
      groups,
      2 * (runs.shape[3] ?? 1),
    ]),
  );
  const runs = tf.reshape(tf.concat(parts, 3), [batch, heads, groups, -1, 2]);
  return { ...selection, runs, mostKeys: selection.mostKeys && selection.mostKeys + attended.mostKeys };
}
