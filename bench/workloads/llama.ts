/** The same GGUF files in longspan and in llama.cpp, whose `llama-bench` must be on the PATH. */
import { execFile } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { basename, delimiter } from 'node:path';
import { promisify } from 'node:util';
import { backendInfo, loadModel } from 'longspan';
import { awaitCalls, Laps, median, megabytes, randomTokens } from '../measure';
import type { Comparison, NodeContender, Workload } from '../workload';

/** Its fastest form, with flash attention or without. A run's time is divided by `per`. */
function llamaCpp(file: string, flags: (string | number)[], per = 1): NodeContender {
  return {
    name: 'llama.cpp',
    async measure() {
      const args = ['-m', file, '-t', backendInfo().threads ?? 1, '-ngl', 0, '-fa', '0,1', '-o', 'json', ...flags];
      const running = promisify(execFile)('llama-bench', args.map(String));
      let peakBytes = 0;
      const watch = setInterval(() => {
        try {
          peakBytes =
            1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${running.child.pid}/status`, 'utf8'))?.[1]) ||
            peakBytes;
        } catch {
          // Only Linux has the file, and only while the process runs.
        }
      }, 100);
      const { stdout } = await running.finally(() => clearInterval(watch));
      const forms: { samples_ns: number[]; flash_attn: unknown; build_commit: string }[] = JSON.parse(stdout);
      const [best] = forms.sort((a, b) => median(a.samples_ns) - median(b.samples_ns));
      const notes = { Form: `flash attention ${best.flash_attn ? 'on' : 'off'}, build ${best.build_commit}` };
      return { seconds: best.samples_ns.map((ns) => ns / 1e9 / per), notes, startBytes: 0, peakBytes };
    },
  };
}

function comparisons(file: string, quick: boolean): Comparison[] {
  const [prompt, tokens, depths] = quick ? [16, 4, [8]] : [512, 64, [128, 4096]];
  const open = async (length: number) => {
    const model = await loadModel(file, { kind: 'CausalLM' });
    const notes = { 'File MB': megabytes(statSync(file).size) };
    return { model, notes, ids: randomTokens(length, model.vocabularySize) };
  };
  const reading = async () => {
    const { model, notes, ids } = await open(prompt);
    return { seconds: await awaitCalls(() => model.generate(ids, { maxTokens: 1 }), { warmUp: 1, runs: 5 }), notes };
  };
  // Like the peer's, each run is the mean over `tokens`. The first has the prompt in it, and is left out.
  const decoding = (depth: number, cacheBits: 16 | 32): NodeContender => ({
    name: `longspan, a cache of ${cacheBits} bits`,
    async measure() {
      const { model, notes, ids } = await open(depth);
      const laps = new Laps();
      let count = 0;
      for await (const { id } of model.stream(ids, { maxTokens: 4 * tokens, stopTokens: [], cacheBits }))
        if (id !== undefined && ++count % tokens === 0) laps.mark();
      return { seconds: laps.seconds.slice(1).map((seconds) => seconds / tokens), notes };
    },
  });
  const baselines = ['llama.cpp'];
  return [
    {
      title: `a prompt of ${prompt}, ${basename(file)}`,
      baselines,
      contenders: [{ name: 'longspan', measure: reading }, llamaCpp(file, ['-p', prompt, '-n', 0, '-r', 5])],
    },
    ...depths.map((depth) => ({
      title: `a token after ${depth}, ${basename(file)}`,
      baselines,
      contenders: [
        decoding(depth, 32),
        decoding(depth, 16),
        llamaCpp(file, ['-p', 0, '-n', tokens, '-d', depth, '-r', 3], tokens),
      ],
    })),
  ];
}

/** `LONGSPAN_GGUF` lists the files, as PATH lists folders. */
export const llama: Workload = (quick) =>
  (process.env.LONGSPAN_GGUF?.split(delimiter) ?? []).flatMap((file) => comparisons(file, quick));
