import { randomInt } from 'node:crypto';
import { generateEntries } from '../api/causal-lm';
import { type Generation, loadModel, loadText, useBackend } from '../index';
import type { RunningFlags } from './flags';
import { interruptible } from './interrupt';
import { note, printable, report } from './output';
import { Settings } from './settings';
import { describeBackend } from './tasks/task';

interface GenerateFlags extends RunningFlags {
  prompt?: string;
  promptFile?: string;
  encoding?: string;
  context?: unknown;
}

/** Those whose values can be written as JSON. */
const keys = Object.keys(generateEntries).filter((key) => !['signal', 'policy'].includes(key));

export async function generate(folder: string, flags: GenerateFlags): Promise<void> {
  const { promptFile, encoding, json } = flags;
  const prompt = promptFile === undefined ? flags.prompt : await loadText(promptFile, { encoding });
  if (prompt === undefined) throw new Error('Give --prompt TEXT or --prompt-file FILE.');
  const settings = new Settings(flags, keys);
  const options = { seed: randomInt(2 ** 32), ...settings.take(keys), context: settings.context() };
  const backend = await useBackend(flags.backend);
  const model = settings.swapAttention(await loadModel(folder, { kind: 'CausalLM' }));

  const write = (text: string) => json || process.stdout.write(printable(text, '\n\t'));
  const result: Generation = { text: '', ids: [], stopped: 'max-tokens' };
  // A person wants to read the whole; a pipe gets only what is new.
  let lead = process.stdout.isTTY && promptFile === undefined ? prompt : '';
  await interruptible(async (signal) => {
    for await (const { id, text, stopped, density, memory } of model.stream(prompt, { ...options, signal })) {
      write(lead + text);
      lead = '';
      result.text += text;
      if (id !== undefined) result.ids.push(id);
      if (stopped) result.stopped = stopped;
      if (density !== undefined) result.density = density;
      if (memory) result.memory = memory;
    }
  });
  write('\n');
  report(flags, { ...result, seed: options.seed, backend }, []);
  const density = result.density === undefined ? '' : `, density ${(100 * result.density).toFixed(1)}%`;
  if (!json)
    note(
      `${result.ids.length} tokens (${result.stopped})${density}, seed ${options.seed}, backend ${describeBackend()}`,
    );
}
