/** Running an encoder over any number of texts, in bounded memory and without holding the process. */
import { abortSignal, callback, describe } from '../../data/options';
import * as v from '../../data/valibot';
import { breathe } from '../../training/trainer';

export interface BatchOptions {
  /** Rejects the call, between two batches. */
  signal?: AbortSignal;
  /** Is told after each batch how many of the texts are done. */
  onProgress?: (progress: { done: number; total: number }) => void;
}

export const batchEntries = {
  signal: v.optional(abortSignal()),
  onProgress: v.optional(callback<NonNullable<BatchOptions['onProgress']>>()),
};

/** Enough for matrix products to run at full speed. Padding counts, since attention sets aside room for it. */
const slotsInBatch = 2048;

/** The results of `run` for all inputs, in order. Inputs are encoded as they are reached. */
export async function inBatches<Input, Result>(
  inputs: readonly Input[],
  encode: (input: Input, index: number) => Int32Array,
  run: (batch: Int32Array[]) => Promise<Result[]>,
  { signal, onProgress }: BatchOptions,
): Promise<Result[]> {
  if (!Array.isArray(inputs)) throw new Error(`Expected an array of texts, but got ${describe(inputs)}.`);
  const results: Result[] = [];
  let [batch, longest]: [Int32Array[], number] = [[], 0];
  const flush = async () => {
    signal?.throwIfAborted();
    results.push(...(await run(batch)));
    onProgress?.({ done: results.length, total: inputs.length });
    [batch, longest] = [[], 0];
    if (results.length < inputs.length) await breathe();
  };
  for (const [index, input] of inputs.entries()) {
    const ids = encode(input, index);
    if (batch.length > 0 && (batch.length + 1) * Math.max(longest, ids.length) > slotsInBatch) await flush();
    batch.push(ids);
    longest = Math.max(longest, ids.length);
  }
  if (batch.length > 0) await flush();
  return results;
}
