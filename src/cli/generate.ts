import { randomInt } from 'node:crypto';
import { joinPieces } from '../api/text/generation';
import { loadText } from '../index';
import { type GeneratingFlags, openGeneration, readingBar, summaryOf, write } from './generating';
import { interruptible } from './interrupt';
import { note, report } from './output';

interface GenerateFlags extends GeneratingFlags {
  prompt?: string;
  promptFile?: string;
  encoding?: string;
}

export async function generate(path: string, flags: GenerateFlags): Promise<void> {
  const { promptFile, encoding, json } = flags;
  const prompt = promptFile === undefined ? flags.prompt : await loadText(promptFile, { encoding });
  if (prompt === undefined) throw new Error('Give --prompt TEXT or --prompt-file FILE.');
  const { model, options, backend } = await openGeneration(path, flags);
  const { seed = randomInt(2 ** 32) } = options;

  // A person wants to read the whole; a pipe gets only what is new.
  let lead = process.stdout.isTTY && promptFile === undefined ? prompt : '';
  const bar = readingBar();
  const [result] = await interruptible((signal) =>
    joinPieces(model.stream(prompt, { ...options, seed, signal, onProgress: bar.draw }), (text) => {
      bar.clear();
      write(flags, lead + text);
      lead = '';
    }),
  );
  write(flags, '\n');
  report(flags, { ...result, seed, backend }, []);
  if (!json) note(summaryOf(result, seed));
}
