/** The flags that commands share. Values are only converted here: the API checks their ranges. */
import { type Command, InvalidArgumentError, Option } from 'commander';
import { DATASET_NAMES } from '../data/datasets/names';
import { TIES, type Ties } from '../data/interactions/split';
import type { BackendName, LoadInteractionsOptions } from '../index';

export interface OutputFlags {
  json?: boolean;
}

export interface RunningFlags extends OutputFlags {
  backend?: BackendName;
  attention?: unknown;
  set?: Record<string, unknown>;
  ignore?: string[];
}

/** What decides the data that a model sees. */
export interface DataFlags extends Omit<LoadInteractionsOptions, 'columns'> {
  columns?: Record<string, string | number | false>;
  features?: string;
  featureColumns?: Record<string, string>;
  /** The files of a log after the first. */
  parts?: string[];
  kCore?: number;
  test?: string;
  tokenizer?: string;
  vocabularySize?: number;
  lowercase?: boolean;
}

export interface RankingFlags {
  split?: 'leave-one-out' | 'time' | 'none';
  k?: number;
  evalNegatives?: number;
  includeSeen?: boolean;
  targetTime?: boolean;
  ties?: Ties;
}

export interface TrainFlags extends RunningFlags, DataFlags, RankingFlags {
  model?: string;
  preset?: string;
  from?: string;
  out?: string;
  resume?: boolean | string;
  epochs?: number;
  maxSteps?: number;
  maxSeconds?: number;
}

export const flagName = (key: string) => `--${key.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;

/** The entries of `from` under these keys, without those that are undefined. */
export function pick<T extends object, Key extends string>(from: T, keys: readonly Key[]): Pick<T, Key & keyof T> {
  const entries = Object.entries(from).filter(([key, value]) => keys.includes(key as Key) && value !== undefined);
  return Object.fromEntries(entries) as Pick<T, Key & keyof T>;
}

function toNumber(text: string): number {
  if (text.trim() === '' || !Number.isFinite(Number(text))) throw new InvalidArgumentError('It must be a number.');
  return Number(text);
}

function toBoolean(text: string): boolean {
  if (text !== 'true' && text !== 'false') throw new InvalidArgumentError('It must be true or false.');
  return text === 'true';
}

/** JSON where the text is JSON, and otherwise the text itself. */
function toValue(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    if (/^\s*[[{]/.test(text)) throw new InvalidArgumentError('It is not valid JSON. Put it in single quotes.');
    return text;
  }
}

function toPair(text: string, example: string): [string, string] {
  const at = text.indexOf('=');
  if (at < 1) throw new InvalidArgumentError(`Write it as in ${example}.`);
  return [text.slice(0, at).trim(), text.slice(at + 1).trim()];
}

const toList = (text: string) => text.split(',').flatMap((part) => part.trim() || []);

const toPairs = (text: string) =>
  Object.fromEntries(toList(text).map((part) => toPair(part, 'genres=tags,price=number')));

function toColumns(text: string): DataFlags['columns'] {
  const pairs = toList(text).map((part) => toPair(part, 'user=customer,item=2'));
  return Object.fromEntries(pairs.map(([role, name]) => [role, /^\d+$/.test(name) ? +name : name !== 'false' && name]));
}

function toAttention(text: string): unknown {
  const value = toValue(text);
  return typeof value === 'string' && value.includes(',') ? toList(value) : value;
}

function addSetting(text: string, earlier: object = {}): object {
  const [key, value] = toPair(text, 'weightDecay=0.1');
  return { ...earlier, [key]: toValue(value) };
}

function addIds(text: string, earlier: string[] = []): string[] {
  const list = text.startsWith('[') ? toValue(text) : undefined;
  if (!Array.isArray(list)) return [...earlier, ...toList(text)];
  // As a JSON number, a 20-digit id has lost digits by now, and could pass for another.
  if (list.some((id) => typeof id !== 'string' && !Number.isSafeInteger(id)))
    throw new InvalidArgumentError('Put each id in double quotes.');
  return [...earlier, ...list.map(String)];
}

export const numeric = (usage: string, description: string) => new Option(usage, description).argParser(toNumber);
export const ids = (usage: string, description: string) => new Option(usage, description).argParser(addIds);
export const encoding = () => new Option('--encoding <name>', 'such as shift_jis (default: detected)');
export const context = () =>
  new Option('--context <type>', 'a way to read a long prompt, such as star, or JSON').argParser(toValue);
export const backend = () => new Option('--backend <name>', 'one that "longspan doctor" lists (default: auto)');

/** Makes the archive that `--dataset` names the command's file, so that no command has to know of the flag. */
async function datasetAsFile(command: Command): Promise<void> {
  const { dataset } = command.opts();
  if (dataset === undefined) return;
  const position = command.registeredArguments.findIndex((argument) => argument.name() === 'file');
  if (command.processedArgs[position] !== undefined) throw new Error('Give a file or --dataset, not both.');
  const { downloadDataset } = await import('../data/datasets/movielens.js');
  command.processedArgs[position] = await downloadDataset(dataset);
}

export function withOptions(command: Command, options: readonly Option[]): Command {
  for (const option of options) command.addOption(option);
  command.hook('preAction', datasetAsFile);
  return command.option('--json', 'print one JSON object');
}

/** The flags, with the further files of a log among them. */
export const withParts = <Flags>(given: Flags, parts: string[]) => (parts.length > 0 ? { ...given, parts } : given);

export const collect = (value: string, earlier: string[] = []) => [...earlier, value];

export const ignore = () =>
  new Option('--ignore <keys>', 'keys of a Hugging Face config.json that do not matter: a,b').argParser(
    (text, earlier: string[] = []) => [...earlier, ...text.split(',')],
  );

export const quantize = () =>
  new Option('--quantize <bits>', "8 or 4 bits a weight, or none for float32 (default: the file's own)").argParser(
    (text) => Number(text) || text,
  );

export const running = () => [
  new Option('--attention <type>', 'a type, one for each layer (a,b), or JSON').argParser(toAttention),
  new Option('--set <key=value>', 'any other option of the API; repeatable').argParser(addSetting),
  backend(),
];

const columns = () =>
  new Option('--columns <role=column,...>', 'names, or positions from 0 (default: detected)').argParser(toColumns);

export const textReading = () => [columns(), encoding()];

export const tableReading = () => [
  columns(),
  new Option('--header <true|false>', 'whether there is a row of names (default: detected)').argParser(toBoolean),
  new Option('--delimiter <text>', 'such as ";" or tab (default: detected)').argParser((text) =>
    ['tab', '\\t'].includes(text) ? '\t' : text,
  ),
  encoding(),
];

export const logReading = () => [
  new Option('--dataset <name>', 'in place of a file: download this from GroupLens, once').choices(DATASET_NAMES),
  ...tableReading(),
  new Option('--format <layout>', 'table or sequences (default: detected)'),
  new Option('--date-order <order>', 'dmy, mdy or ymd, for dates such as 01/02/2024'),
  new Option(
    '--events <types>',
    'keep these types of event: a,b or all (default: all but removals and refunds)',
  ).argParser((text, earlier?: string[] | 'all') =>
    text === 'all' ? text : addIds(text, earlier === 'all' ? [] : earlier),
  ),
  new Option('--item-separator <text>', 'between several items in one cell, or false (default: detected)').argParser(
    (text) => text !== 'false' && text,
  ),
  new Option('--detect <by>', 'values (default), or names to go by the commonest headers alone'),
  numeric('--min-rating <rating>', 'drop rows rated below this'),
  numeric('--k-core <k>', 'keep only users and items with at least k interactions'),
];

export const titles = () => [
  new Option('--titles <file>', 'item ids and titles (default: the movie file beside the log)'),
  new Option('--no-titles', 'read no titles'),
];

export const ranking = () => [
  new Option('--split <type>', 'what is held out (default: leave-one-out)').choices(['leave-one-out', 'time', 'none']),
  numeric('-k, --k <n>', 'the cut-off of the test metrics (default: 10)'),
  numeric('--eval-negatives <n>', 'test against this many sampled items (default: all items)'),
  new Option('--ties <kind>', 'what to make of events that share a time (default: chosen from the log)').choices(TIES),
  new Option('--include-seen', 'keep seen items in the ranking, for logs where users repeat items'),
  new Option('--no-include-seen', 'remove them, whatever the log is like'),
  new Option('--target-time', 'tell a model that reads times when each target was (default)'),
  new Option('--no-target-time', 'withhold that'),
];

const training = () => [
  new Option('--from <dir>', 'fine-tune a saved or Hugging Face model'),
  ignore(),
  quantize(),
  numeric('--dim <n>', 'the width of the model'),
  numeric('--layers <n>', 'transformer blocks'),
  numeric('--heads <n>', 'attention heads'),
  numeric('--ffn-dim <n>', 'the width of the feed-forward networks'),
  numeric('--max-length <n>', 'the longest training sequence'),
  numeric('--dropout <rate>', 'from 0 to below 1'),
  numeric('--batch-size <n>', 'sequences in each step'),
  numeric('--learning-rate <rate>', 'the peak rate of AdamW'),
  numeric('--epochs <n>', 'the most passes over the data'),
  numeric('--max-steps <n>', 'the most steps; alone, it lifts the limit on epochs'),
  numeric('--max-seconds <n>', 'the most time; the schedule is fitted to it'),
  numeric('--seed <n>', 'fixes every random choice (default: 0)'),
  new Option('--out <dir>', 'where to save (default: a new folder under runs/)'),
  new Option('--resume [dir]', 'go on from this folder or --out, with its saved settings'),
  ...running(),
];

export const recTraining = () => [
  new Option('--model <name>', 'sasrec, bert4rec or hstu with its own defaults, or a folder as for --from'),
  new Option('--preset <name>', 'for sasrec: auto (default, unless a flag chooses a model or recipe) or accurate'),
  new Option('--loss <name>', 'cross-entropy (default), sampled-softmax, gbce or binary'),
  ...training().filter((option) => option.name() !== 'quantize'),
  ...logReading(),
  ...titles(),
  new Option('--features <file>', 'a table of items with their categories, tags, numbers or vectors'),
  new Option(
    '--feature-columns <name=kind,...>',
    'category, tags, number or vector; item=NAME for the ids (default: detected)',
  ).argParser(toPairs),
  ...ranking(),
  numeric('--refit [epochs]', 'after the test, go on training on every event (default: 2 epochs)'),
  ids('--retire <ids>', 'never recommend these items, in this model and those that go on from it'),
  ids('--restore <ids>', 'recommend these retired items again'),
];

export function comparing(): Option[] {
  const own = [
    new Option(
      '--attention <types>',
      'a,b,c, all, or a JSON array (default: dense, a window, trainable types)',
    ).argParser(toAttention),
    new Option('--model <name>', 'sasrec (default) or bert4rec'),
    numeric('--epochs <n>', 'the passes over the data that each type gets (default: 20)'),
    new Option('--lengths <a,b,...>', 'where to measure scaling (default: 128,512,2048,8192)').argParser((text) =>
      toList(text).map(toNumber),
    ),
  ];
  const unused = [
    'from',
    'ignore',
    'preset',
    'features',
    'feature-columns',
    'target-time',
    'no-target-time',
    'refit',
    'retire',
    'restore',
  ];
  const replaced = [...unused, ...own.map((option) => option.name())];
  return [...own, ...recTraining().filter((option) => !replaced.includes(option.name()))];
}

export const textTraining = (tokenizer: string, reading: Option[]) => [
  new Option('--model <dir>', 'the same as --from'),
  new Option('--loss <name>', 'text models have one loss').choices(['cross-entropy']),
  ...training(),
  new Option('--test <file>', 'test on this file (default: a tenth of the training file is held out)'),
  new Option('--tokenizer <kind>', `chars, bytes, bpe or the path of a tokenizer.json (default: ${tokenizer})`),
  numeric('--vocabulary-size <n>', 'for bpe (default: 4096)'),
  new Option('--lowercase', 'for bpe: ignore case'),
  ...reading,
];
