/** Helpers for the contenders that run in Node. */
import * as tf from '@tensorflow/tfjs';

export interface Repeats {
  warmUp: number;
  runs: number;
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** Whether an op has finished when its call returns. Other backends only queue it. */
const isSynchronous = () => ['native', 'wasm', 'cpu'].includes(tf.getBackend());

/**
 * Times `step` on any backend, and frees the tensors it makes. A run ends when one element of each tensor that `step`
 * returns has been read, which waits for the device without timing the copy of a whole result.
 */
export async function awaitRuns(step: () => tf.TensorContainer, repeats: Repeats): Promise<number[]> {
  if (isSynchronous()) return timeRuns(step, repeats);
  const firstOf = (x: tf.Tensor) => tf.slice(tf.reshape(x, [-1]), 0, 1);
  const laps = new Laps();
  for (let run = 0; run < repeats.warmUp + repeats.runs; run++) {
    const elements = tf.tidy(() => tf.tensor_util.getTensorsInContainer(step()).map(firstOf));
    if (elements.length === 0) throw new Error('A timed step must return its results, so that they can be waited for.');
    await Promise.all(elements.map((element) => element.data()));
    tf.dispose(elements);
    laps.mark();
  }
  return laps.seconds.slice(repeats.warmUp);
}

/** `awaitRuns` for the backends that need no waiting. */
export function timeRuns(step: () => unknown, { warmUp, runs }: Repeats): number[] {
  if (!isSynchronous()) throw new Error(`timeRuns would time only the queueing on ${tf.getBackend()}. Use awaitRuns.`);
  const laps = new Laps();
  for (let run = 0; run < warmUp + runs; run++) {
    tf.tidy(() => void step());
    laps.mark();
  }
  return laps.seconds.slice(warmUp);
}

/** Times a call that resolves when its work is done. */
export async function awaitCalls(call: () => Promise<unknown>, { warmUp, runs }: Repeats): Promise<number[]> {
  const laps = new Laps();
  for (let run = 0; run < warmUp + runs; run++) {
    await call();
    laps.mark();
  }
  return laps.seconds.slice(warmUp);
}

/** The times between events, for loops that the library drives. */
export class Laps {
  readonly seconds: number[] = [];
  private last = performance.now();

  mark(): void {
    const now = performance.now();
    this.seconds.push((now - this.last) / 1000);
    this.last = now;
  }
}

export function randomTensor(shape: number[], seed: number): tf.Tensor {
  return tf.randomNormal(shape, 0, 1, 'float32', seed);
}

export function randomTokens(count: number, vocabularySize: number): Int32Array {
  return tf.tidy(() => Int32Array.from(tf.randomUniformInt([count], 0, vocabularySize, 1).dataSync()));
}

export const megabytes = (bytes: number) => Math.round(bytes / 1e6);
