import { randomInt } from 'node:crypto';
import { generateEntries } from '../api/text/causal-lm';
import { joinPieces } from '../api/text/generation';
import { type Generation, loadModel, loadText, useBackend } from '../index';
import { draftEntries } from '../inference/token-timing/options';
import type { RunningFlags } from './flags';
import { interruptible } from './interrupt';
import { note, printable, report, speaks } from './output';
import { Settings } from './settings';
import { describeBackend } from './tasks/task';

interface GenerateFlags extends RunningFlags {
  prompt?: string;
  promptFile?: string;
  encoding?: string;
  context?: unknown;
  draft?: string;
}

/** Those whose values can be written as JSON. */
const keys = Object.keys(generateEntries).filter((key) => !['signal', 'draft', 'onProgress'].includes(key));
const draftKeys = Object.keys(draftEntries).flatMap((key) => [key, `draft.${key}`]);

/** What a generation measured, as the end of a sentence. */
function figuresOf({ ids, density, draft }: Generation): string {
  const figures = density === undefined ? [] : [`density ${(100 * density).toFixed(1)}%`];
  if (draft?.passes) {
    figures.push(
      `${(ids.length / draft.passes).toFixed(2)} per pass`,
      `${draft.accepted} of ${draft.proposed} guesses accepted`,
    );
    if (draft.biased) figures.push('biased towards the draft');
  }
  return figures.map((figure) => `, ${figure}`).join('');
}

export async function generate(folder: string, flags: GenerateFlags): Promise<void> {
  const { promptFile, encoding, json } = flags;
  const prompt = promptFile === undefined ? flags.prompt : await loadText(promptFile, { encoding });
  if (prompt === undefined) throw new Error('Give --prompt TEXT or --prompt-file FILE.');
  const settings = new Settings(flags, flags.draft === undefined ? keys : [...keys, ...draftKeys]);
  const options = { seed: randomInt(2 ** 32), ...settings.take(keys), context: settings.context() };
  const backend = await useBackend(flags.backend);
  const model = settings.swapAttention(await loadModel(folder, { kind: 'CausalLM' }));
  const draft =
    flags.draft === undefined
      ? undefined
      : {
          ...Object.fromEntries(
            Object.entries(settings.take(draftKeys)).map(([key, value]) => [key.replace('draft.', ''), value]),
          ),
          model: await loadModel(flags.draft, { kind: 'CausalLM' }),
        };

  const write = (text: string) => json || !speaks || process.stdout.write(printable(text, '\n\t'));
  // A person wants to read the whole; a pipe gets only what is new.
  let lead = process.stdout.isTTY && promptFile === undefined ? prompt : '';
  const [result] = await interruptible((signal) =>
    joinPieces(model.stream(prompt, { ...options, draft, signal }), (text) => {
      write(lead + text);
      lead = '';
    }),
  );
  write('\n');
  report(flags, { ...result, seed: options.seed, backend }, []);
  if (!json)
    note(
      `${result.ids.length} tokens (${result.stopped})${figuresOf(result)}, seed ${options.seed}, backend ${describeBackend()}`,
    );
}
