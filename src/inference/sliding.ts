/** What a context that leaves every token at its position does at the model's `maxLength`: what plain decoding does. */
import type { MemoryUse, Reader } from './policy';

type Tokens = readonly (readonly number[])[];

/** The most tokens that a sequence will hold at once. Only one whose prompt is too long already passes `maxLength`. */
export function longestHeld(maxLength: number, promptLength: number, maxTokens: number): number {
  const all = promptLength + Math.max(0, maxTokens - 1);
  return promptLength > maxLength ? all : Math.min(all, maxLength);
}

const larger = (a: MemoryUse, b = a): MemoryUse => ({
  peakCacheBytes: Math.max(a.peakCacheBytes, b.peakCacheBytes),
  peakCacheTokens: Math.max(a.peakCacheTokens, b.peakCacheTokens),
});

/**
 * When a sequence grows past `maxLength`, the batch is read afresh, that sequence from its latest three quarters.
 * @param open Makes a reader whose first `read` has the prompts, or after a slide what takes their place.
 */
export function sliding(maxLength: number, prompts: Tokens, open: () => Reader): Reader {
  const limits = prompts.map(({ length }) => (length > maxLength ? Infinity : maxLength));
  let contexts = prompts.map((): number[] => []);
  let reader = open();
  let peaks: (MemoryUse | undefined)[] = [];
  const memory = (sequence: number) => larger(reader.memory?.(sequence) as MemoryUse, peaks[sequence]);
  return {
    read(tokens, pace) {
      for (const [i, some] of tokens.entries()) for (const token of some) contexts[i].push(token);
      if (contexts.every(({ length }, i) => length <= limits[i])) return reader.read(tokens, pace);
      contexts = contexts.map((context, i) => {
        if (tokens[i].length === 0) return context.slice(-1); // it has ended
        return context.length > limits[i] ? context.slice(-Math.ceil(0.75 * maxLength)) : context;
      });
      if (reader.memory) peaks = contexts.map((_, i) => memory(i));
      reader.dispose();
      reader = open();
      return reader.read(contexts, pace);
    },
    ...(reader.memory && { memory }),
    world: reader.world,
    dispose: () => reader.dispose(),
  };
}
