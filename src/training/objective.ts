import type { Random } from '../data/random';
import type * as tf from '../kernels/tf';
import type { Metrics } from './options';
import type { Share } from './ranks/share';
import type { RowReader } from './touched-rows';

export interface BatchLoss {
  /** The loss summed over targets, so that batches of different sizes combine exactly. */
  sum: tf.Scalar;
  /** How many targets that was. */
  count: number;
}

/** The tokens in an example. */
export interface Lengths {
  mean: number;
  longest: number;
}

/** From at most 512 of `size` examples, evenly spread. */
export function sampleLengths(size: number, lengthOf: (index: number) => number): Lengths {
  const count = Math.min(size, 512);
  const lengths = Array.from({ length: count }, (_, i) => lengthOf(Math.floor((i * size) / count)));
  return { mean: lengths.reduce((a, b) => a + b, 0) / Math.max(1, count), longest: Math.max(0, ...lengths) };
}

/** What a model trains on. The trainer knows nothing else about the task. */
export interface Objective {
  /** The number of examples in an epoch. */
  readonly size: number;
  /** Without them, memory is planned for the weights and the optimizer alone. */
  readonly lengths?: Lengths;
  /** Changes when the data does. */
  readonly fingerprint: string;
  /** Called once nothing can refuse the run any more, before anything is trained or saved. */
  start?(): void;
  /**
   * The loss of these examples. All randomness must come from `random`.
   * @param read A way to read a table that gives it a sparse gradient.
   * @param share The part of them that this rank is to run.
   */
  loss(examples: Int32Array, random: Random, read: RowReader, share: Share): BatchLoss;
  /** Called with the final weights in place, before they are saved for the last time. An aborted run leaves it out. */
  finish?(): Promise<void>;
  /** A higher score is better. */
  validate?(): Promise<{ score: number; metrics: Metrics }>;
}
