/** The same GGUF files in longspan and in llama.cpp, through node-llama-cpp, which is installed by hand. */
import { statSync } from 'node:fs';
import { basename, delimiter } from 'node:path';
import { backendInfo, loadModel } from 'longspan';
import { awaitCalls, Laps, megabytes, randomTokens } from '../measure';
import type { Comparison, Workload } from '../workload';

interface PeerContext {
  getSequence(): { clearHistory(): Promise<void>; evaluate(ids: number[], options: object): AsyncIterable<number> };
}
interface Peer {
  getLlama(options: object): Promise<{
    loadModel(options: object): Promise<{ createContext(options: object): Promise<PeerContext> }>;
  }>;
}

/** Gives greedy tokens after a prompt, each time from an empty cache. */
type Generate = (prompt: number[], count: number) => AsyncIterable<unknown>;
type Open = (file: string, room: number) => Promise<Generate>;

const ours =
  (cacheBits?: 32): Open =>
  async (file) => {
    const model = await loadModel(file, { kind: 'CausalLM' });
    return (prompt, maxTokens) => model.stream(prompt, { maxTokens, stopTokens: [], cacheBits });
  };

const theirs =
  (flashAttention: boolean): Open =>
  async (modelPath, contextSize) => {
    const name = 'node-llama-cpp';
    const { getLlama }: Peer = await import(name);
    const { threads } = backendInfo();
    const model = await (await getLlama({ gpu: false, build: 'never', maxThreads: threads })).loadModel({ modelPath });
    const sequence = (
      await model.createContext({ contextSize, batchSize: 512, threads, flashAttention })
    ).getSequence();
    return async function* (prompt) {
      await sequence.clearHistory();
      yield* sequence.evaluate(prompt, { temperature: 0, yieldEogToken: true });
    };
  };

const sides = {
  longspan: ours(),
  'longspan, 32-bit cache': ours(32),
  'llama.cpp': theirs(true),
  'llama.cpp, no flash attention': theirs(false),
};

/** Every model has this many tokens. */
const promptOf = (length: number) => [...randomTokens(length, 256)];

function comparisons(file: string, quick: boolean): Comparison[] {
  const [prompt, lap, laps, depths] = quick ? [16, 2, 2, [8]] : [512, 16, 12, [128, 4096]];
  const reading = async (open: Open) => {
    const generate = await open(file, prompt + 1);
    const first = async () => {
      for await (const _ of generate(promptOf(prompt), 1)) break;
    };
    return awaitCalls(first, { warmUp: 1, runs: 3 });
  };
  // The first lap has the prompt in it, and is left out.
  const decoding = (depth: number) => async (open: Open) => {
    const total = lap * (laps + 1);
    const [generate, times] = [await open(file, depth + total + 1), new Laps()];
    let count = 0;
    for await (const _ of generate(promptOf(depth), total)) {
      if (++count % lap === 0) times.mark();
      if (count === total) break;
    }
    return times.seconds.slice(1).map((seconds) => seconds / lap);
  };
  const table = (title: string, time: (open: Open) => Promise<number[]>): Comparison => ({
    title: `${title}, ${basename(file)} (${megabytes(statSync(file).size)} MB)`,
    baselines: Object.keys(sides).slice(2),
    contenders: Object.entries(sides).map(([name, open]) => ({
      name,
      measure: async () => ({ seconds: await time(open) }),
    })),
  });
  return [
    table(`a prompt of ${prompt}`, reading),
    ...depths.map((depth) => table(`a token after ${depth}`, decoding(depth))),
  ];
}

/** `LONGSPAN_GGUF` lists the files, as PATH lists folders. */
export const llama: Workload = (quick) =>
  (process.env.LONGSPAN_GGUF?.split(delimiter) ?? []).flatMap((file) => comparisons(file, quick));
