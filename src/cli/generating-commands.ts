/** The flags of `generate` and `chat`. */
import { type Command, Option } from 'commander';
import * as flags from './flags';

const shared = () => [
  flags.numeric('--top-k <n>', 'sample among this many likeliest tokens'),
  flags.numeric('--top-p <p>', 'sample among the fewest tokens whose probabilities reach this'),
  flags.numeric('--min-p <p>', 'sample among the tokens at least this share as likely as the likeliest'),
  flags.numeric('--repetition-penalty <r>', 'above 1, makes tokens that have occurred less likely'),
  new Option('--stop <text>', 'end before this text; repeatable').argParser(flags.collect),
  flags.numeric('--seed <n>', 'fixes the sampling (default: random)'),
  flags.context(),
  new Option(
    '--draft <dir>',
    'a smaller model of any tokenizer that guesses ahead, or "copy" to guess from the prompt',
  ),
  flags.numeric('--cache-bits <n>', '16 halves the memory of the cache (default: 16 if quantised, else 32)'),
  flags.quantize(),
  flags.ignore(),
  ...flags.running(),
];

export function addGeneratingCommands(program: Command): void {
  flags
    .withOptions(program.command('generate <model>').description('continue a prompt with a causal language model'), [
      new Option('--prompt <text>', 'the text to continue').conflicts('promptFile'),
      new Option('--prompt-file <file>', 'a file that holds it'),
      flags.encoding(),
      flags.numeric('--max-tokens <n>', 'the most tokens to add (default: 128)'),
      flags.numeric(
        '--temperature <t>',
        '0 takes the likeliest token (default: 0, or 1 with a filter such as --top-k)',
      ),
      ...shared(),
    ])
    .action(async (path, given) => (await import('./generate.js')).generate(path, given));

  flags
    .withOptions(program.command('chat <model>').description('talk with a model, a message for each line of input'), [
      new Option('--system <text>', 'tells the model how to behave'),
      new Option('--prompt <text>', 'reply to this one message, and end'),
      flags.numeric('--max-tokens <n>', "the most tokens in a reply (default: the model's, or 1024)"),
      flags.numeric('--temperature <t>', "0 takes the likeliest token (default: the model's)"),
      ...shared(),
    ])
    .action(async (path, given) => (await import('./chat.js')).chat(path, given));
}
