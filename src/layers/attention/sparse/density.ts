/** Density: the query-key pairs that a layer attends to, over those that dense attention would. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import { attendIndexed, type IndexedInputs, type IndexedSettings } from '../../../ops/indexed-attention';
import type { Hooks, Pass } from '../../pass';
import type { Host } from '../types';
import { isPositive } from './aligned';

const triangle = (n: tf.Tensor) => tf.mul(tf.mul(n, tf.add(n, 1)), 0.5);

/** [batch]: the pairs that `attendIndexed` would see, averaged over heads. It costs a pass with heads of width 1. */
export function countPairs(inputs: IndexedInputs, settings: IndexedSettings): tf.Tensor {
  const [q, k] = [inputs.q, inputs.k].map(({ shape }) => tf.fill([...shape.slice(0, 3), 1], 0));
  // With every score 0, a softmax's denominator is the number of its keys.
  const { lse } = attendIndexed({ ...inputs, q, k, v: k, bias: undefined }, { ...settings, dropout: 0 });
  return tf.mean(tf.sum(tf.round(tf.exp(tf.maximum(lse, -100))), 2), 1);
}

/** `countPairs` by arithmetic alone, for aligned tokens with `lengths` [batch] and no rules. */
export function pairsOfRuns(runs: tf.Tensor, lengths: tf.Tensor, { groupSize, causal }: IndexedSettings): tf.Tensor {
  const [batch, heads, groups] = runs.shape;
  const columns = tf.transpose(tf.reshape(tf.cast(runs, 'float32'), [-1, 2]));
  const [given, wanted] = [0, 1].map((i) => tf.reshape(tf.slice(columns, i, 1), [batch, heads, groups, -1]));
  const length = tf.reshape(lengths, [batch, 1, 1, 1]);
  const first = tf.expandDims(tf.range(0, groups * groupSize, groupSize), 1);
  const queries = tf.minimum(tf.relu(tf.sub(length, first)), groupSize);
  const start = tf.relu(given);
  const end = tf.add(start, tf.mul(wanted, isPositive(tf.add(given, 1))));
  let counts = tf.mul(tf.relu(tf.sub(tf.minimum(end, causal ? first : length), start)), queries);
  if (causal) {
    // The pairs between a group's queries and its own keys from `key` on.
    const from = (key: tf.Tensor) => triangle(tf.relu(tf.sub(queries, tf.relu(tf.sub(key, first)))));
    counts = tf.add(counts, tf.sub(from(start), from(end)));
  }
  return tf.mean(tf.sum(tf.sum(counts, 3), 2), 1);
}

/** Tells `Hooks.pairs`, if it is there, what `count` gives: each sequence's pairs [batch], averaged over heads. */
export function reportPairs({ layer, causal }: Host, { hooks, layout }: Pass, count: () => tf.Tensor): void {
  if (!hooks?.pairs) return;
  withoutGradient(() =>
    tf.tidy(() => {
      const lengths = tf.sum(tf.minimum(tf.add(tf.cast(layout.positions, 'float32'), 1), 1), 1);
      hooks.pairs?.(layer, count(), causal ? triangle(lengths) : tf.square(lengths));
    }),
  );
}

/** Adds up what sparse layers report. Counts stay on the device until they are read. */
export class DensityMeter {
  readonly hooks: Hooks = { pairs: (_, kept, all) => void this.pending.push(tf.keep(tf.stack([kept, all], 1))) };
  private readonly pending: tf.Tensor[] = [];
  /** The pairs kept and all pairs, by place in the batch */
  private readonly totals: [number, number][] = [];

  /** The density so far, of one sequence of the batch or of all. Undefined if no layer has reported. */
  async read(sequence?: number): Promise<number | undefined> {
    for (const counts of this.pending) {
      const values = await counts.data();
      for (let i = 0; i < values.length / 2; i++) {
        const [kept, all] = this.totals[i] ?? [0, 0];
        this.totals[i] = [kept + values[2 * i], all + values[2 * i + 1]];
      }
    }
    this.dispose();
    const [kept, all] = this.pairs(sequence);
    return all > 0 ? kept / all : undefined;
  }

  /** The pairs kept and all pairs, as of the last `read`. */
  pairs(sequence?: number): [number, number] {
    const chosen = sequence === undefined ? this.totals : this.totals.slice(sequence, sequence + 1);
    return chosen.reduce((a, b) => [a[0] + b[0], a[1] + b[1]], [0, 0]);
  }

  /** `read`, as a field to spread into a result. It is left out if no layer has reported. */
  async report(sequence?: number): Promise<{ density?: number }> {
    const density = await this.read(sequence);
    return density === undefined ? {} : { density };
  }

  /** Frees the counts that have not been read. */
  dispose(): void {
    tf.dispose(this.pending.splice(0));
  }
}
