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

/** Times `step` and frees the tensors it makes. The native backend is synchronous, so nothing has to be read back. */
export function timeRuns(step: () => unknown, { warmUp, runs }: Repeats): number[] {
  const laps = new Laps();
  for (let run = 0; run < warmUp + runs; run++) {
    tf.tidy(() => void step());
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
