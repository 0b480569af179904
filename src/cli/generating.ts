/** What `generate` and `chat` share. */
import { existsSync } from 'node:fs';
import { generateEntries } from '../api/text/causal-lm';
import { type GenerateOptions, type Generation, loadModel, type ReadProgress, useBackend } from '../index';
import { draftEntries } from '../inference/token-timing/options';
import { Bar } from '../training/progress';
import type { RunningFlags } from './flags';
import { loadingOptions } from './loading';
import { printable, speaks } from './output';
import { Settings } from './settings';
import { describeBackend } from './tasks/task';

export interface GeneratingFlags extends RunningFlags {
  context?: unknown;
  draft?: string;
  ignore?: string[];
}

/** Those whose values can be written as JSON. */
const keys = Object.keys(generateEntries).filter((key) => !['signal', 'draft', 'onProgress'].includes(key));
const draftKeys = Object.keys(draftEntries).flatMap((key) => [key, `draft.${key}`]);

/** The model, and the options that the flags give. */
export async function openGeneration(path: string, flags: GeneratingFlags) {
  const settings = new Settings(flags, flags.draft === undefined ? keys : [...keys, ...draftKeys]);
  const options: GenerateOptions = { ...settings.take(keys), context: settings.context() };
  const backend = await useBackend(flags.backend);
  const load = (from: string, more = {}) => loadModel(from, { kind: 'CausalLM', ignore: flags.ignore, ...more });
  const model = settings.swapAttention(await load(path, loadingOptions(flags)));
  if (flags.draft !== undefined) {
    const own = Object.entries(settings.take(draftKeys)).map(([key, value]) => [key.replace('draft.', ''), value]);
    const copies = flags.draft === 'copy' && !existsSync('copy/config.json');
    options.draft = { ...Object.fromEntries(own), model: copies ? 'copy' : await load(flags.draft) };
  }
  return { model, options, backend };
}

export const write = ({ json }: GeneratingFlags, text: string) =>
  json || !speaks || process.stdout.write(printable(text, '\n\t'));

/** Shows on a terminal how much of a long prompt is read, until the first token comes. */
export function readingBar() {
  const bar = new Bar();
  let writing = false;
  return {
    draw({ read, total }: ReadProgress) {
      if (speaks && !writing) bar.draw(read / total, () => `reading ${read}/${total} tokens`);
    },
    clear() {
      writing = true;
      bar.clear();
    },
  };
}

/** What a generation measured, in a line. */
export function summaryOf({ ids, stopped, density, kept, draft }: Generation, seed: number): string {
  const figures = [`${ids.length} tokens (${stopped})`];
  if (density !== undefined) figures.push(`density ${(100 * density).toFixed(1)}%`);
  if (kept) figures.push(`kept ${kept.tokens} of the prompt's ${kept.promptTokens} tokens`);
  if (draft?.passes) {
    figures.push(
      `${(ids.length / draft.passes).toFixed(2)} per pass`,
      `${draft.accepted} of ${draft.proposed} guesses accepted`,
    );
    if (draft.biased) figures.push('biased towards the draft');
  }
  return [...figures, `seed ${seed}`, `backend ${describeBackend()}`].join(', ');
}
