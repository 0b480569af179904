#!/usr/bin/env node
/** The longspan command. Each action imports its own code, so that --help and --version never load TensorFlow.js. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Command, Option } from 'commander';
import * as flags from './flags';
import { addGeneratingCommands } from './generating-commands';
import { run } from './output';
import { addTuningCommands } from './tuning-commands';

const { version } = JSON.parse(readFileSync(join(__dirname, '..', '..', 'package.json'), 'utf8'));
const program = new Command('longspan')
  .description('Trains and runs recommenders and language models on TensorFlow.js.')
  .version(version);

const command = (parent: Command, usage: string, description: string, options: Option[]) =>
  flags.withOptions(parent.command(usage).description(description), options);

command(program, 'inspect [file] [more...]', 'show how a log is read, and count its users, items and interactions', [
  ...flags.logReading(),
  ...flags.titles(),
]).action(async (file, more, given) => (await import('./inspect.js')).inspect(file, flags.withParts(given, more)));

const train = program.command('train').description('train a model, and test it on held-out data');
const training = [
  ['rec', 'a next-item recommender; without a file, on the built-in synthetic log', flags.recTraining()],
  ['lm', 'a causal language model, on a text file', flags.textTraining('chars', flags.textReading())],
  ['mlm', 'a masked language model (BERT), on a text file', flags.textTraining('bpe', flags.textReading())],
  ['classify', 'a text classifier, on a file of texts and labels', flags.textTraining('bpe', flags.tableReading())],
] as const;
for (const [task, description, options] of training) {
  command(train, `${task} [file]${task === 'rec' ? ' [more...]' : ''}`, description, options).action(async function (
    this: Command,
    file,
  ) {
    const given = flags.withParts(this.opts(), this.args.slice(1));
    await (await import('./train.js')).trainModel(task, file, given);
  });
}

command(
  program,
  'compare [file]',
  'train attention types on a log at an equal budget, and write a report that recommends one',
  flags.comparing(),
).action(async (file, given) => (await import('./compare.js')).compare(file, given));

command(
  program,
  'evaluate <dir> [file] [more...]',
  'test a saved model; without a file, on the one it was trained on',
  [
    ...flags.logReading(),
    ...flags.ranking(),
    flags.numeric('--max-length <n>', 'the tokens in a window of text'),
    new Option('--ignore-saved', 'use none of the options saved at training, and score all of a text file'),
    flags.quantize(),
    flags.ignore(),
    ...flags.running(),
  ],
).action(async (folder, file, more, given) =>
  (await import('./evaluate.js')).evaluate(folder, file, flags.withParts(given, more)),
);

const exact = () =>
  new Option('--exact', 'in CSV, put no apostrophe before text that a spreadsheet would run or change');

command(
  program,
  'recommend <dir> [file] [more...]',
  'list the best next items for a history or for the users of a log, or the items like one',
  [
    flags.ids('--history <ids>', 'item ids, oldest first: a,b,c or a JSON array'),
    new Option('--similar <id>', 'list the items nearest to this one').conflicts(['history', 'includeSeen']),
    new Option('--user <id>', 'a user of the log; without a file, of the training log').conflicts([
      'history',
      'similar',
    ]),
    new Option('--out <file>', 'write the lists of all its users: .csv, .jsonl or .parquet').conflicts([
      'history',
      'similar',
      'user',
    ]),
    flags.numeric('-k, --k <n>', 'how many items (default: 10)'),
    new Option('--time <moment>', 'when the lists are for, as a date or "now", if the model reads times').conflicts(
      'similar',
    ),
    flags.ids('--allow <ids>', 'list only these items'),
    flags.ids('--deny <ids>', 'never list these items'),
    new Option('--include-seen', 'let items of the history be listed (default: as in training)'),
    new Option('--no-include-seen', 'leave them out'),
    exact(),
    ...flags.logReading(),
    flags.backend(),
  ],
).action(async (folder, file, more, given) =>
  (await import('./recommend.js')).recommend(folder, file, flags.withParts(given, more)),
);

command(program, 'vectors <dir> [file] [more...]', "write a recommender's vectors, for a vector database", [
  new Option('--items <file>', 'where to write the items: .csv, .jsonl or .parquet'),
  new Option('--users <file>', 'where to write the users of the log; without a file, of the training log'),
  new Option('--time <moment>', 'when the users are asked for, as a date or "now", if the model reads times'),
  exact(),
  ...flags.logReading(),
  flags.backend(),
]).action(async (folder, file, more, given) =>
  (await import('./vectors.js')).vectors(folder, file, flags.withParts(given, more)),
);

addGeneratingCommands(program);
addTuningCommands(program);

command(program, 'doctor', 'report versions and backends, and check that they compute correctly', []).action(
  async (given) => (await import('./doctor.js')).doctor(version, given),
);

run(program);
