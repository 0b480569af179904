import { randomInt } from 'node:crypto';
import { createInterface } from 'node:readline';
import { joinPieces } from '../api/text/generation';
import { type GeneratingFlags, openGeneration, readingBar, summaryOf, write } from './generating';
import { interruptible } from './interrupt';
import { note, report } from './output';

interface ChatFlags extends GeneratingFlags {
  system?: string;
  prompt?: string;
}

/** The user's messages, a line each. On a terminal, Ctrl-C stops a reply, and at the prompt it ends the chat. */
async function* typed(): AsyncGenerator<string> {
  const terminal = Boolean(process.stdin.isTTY);
  const lines = createInterface({ input: process.stdin, output: terminal ? process.stderr : undefined, terminal });
  if (terminal) note('Type a message. Ctrl-C stops a reply, and Ctrl-D ends the chat.');
  lines.on('SIGINT', () => process.emit('SIGINT', 'SIGINT') || lines.close());
  let open = true;
  lines.on('close', () => {
    open = false;
  });
  try {
    if (terminal) lines.prompt();
    for await (const line of lines) {
      if (line.trim() !== '') yield line;
      if (terminal && open) lines.prompt();
    }
  } finally {
    lines.close();
  }
}

export async function chat(path: string, flags: ChatFlags): Promise<void> {
  const { model, options, backend } = await openGeneration(path, flags);
  const { seed = randomInt(2 ** 32) } = options;
  const conversation = model.chat({ ...options, system: flags.system });
  let turn = 0;
  for await (const message of flags.prompt === undefined ? typed() : [flags.prompt]) {
    const bar = readingBar();
    const [result] = await interruptible((signal) =>
      joinPieces(conversation.stream(message, { seed: seed + turn++, signal, onProgress: bar.draw }), (text) => {
        bar.clear();
        write(flags, text);
      }),
    );
    write(flags, '\n');
    report(flags, { ...result, seed, backend }, []);
    if (!flags.json && (flags.prompt !== undefined || result.stopped === 'max-tokens')) note(summaryOf(result, seed));
    if (result.stopped !== 'aborted') continue;
    if (!process.stdin.isTTY || flags.prompt !== undefined || process.exitCode !== 130) return;
    process.exitCode = 0;
  }
}
