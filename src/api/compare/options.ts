import { Hash } from '../../data/hash';
import type { SplitOptions } from '../../data/interactions/split';
import { abortSignal, flag, instance, integer, oneOf, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import {
  type AttentionConfig,
  type AttentionName,
  attentionTypes,
  resolveAttention,
} from '../../layers/attention/registry';
import { type TransformerOptions, transformerEntries, withDefaults } from '../../models/config';
import { callEntries, recipeEntries } from '../../training/options';
import type { BERT4RecFitOptions } from '../recommend/bert4rec';
import { maskingEntries, recommenderFitEntries } from '../recommend/fit-options';
import { splitOption } from '../recommend/ranker';

type Withheld = keyof typeof callEntries | 'patience' | 'keepBest' | 'saveEvery' | 'seed' | 'split' | 'includeSeen';

export interface CompareOptions {
  /** The types to compare, by name or with options. Default: dense, a window, and those made to be trained. */
  attention?: readonly (AttentionName | AttentionConfig)[];
  /** Default 'SASRec'. */
  model?: 'SASRec' | 'BERT4Rec';
  /** The model's options, the same for every type. */
  transformer?: Omit<TransformerOptions, 'attention' | 'seed'>;
  /** The budget and recipe, the same for every type. Default: 20 epochs in batches of 128. None stops early. */
  fit?: Omit<BERT4RecFitOptions, Withheld>;
  /** Default leave-one-out. */
  split?: SplitOptions;
  /** The cut-off. Default 10. */
  k?: number;
  /** Ranks the target among this many uniformly sampled items. Default: among all items. */
  evalNegatives?: number;
  /** Whether items of the history stay in the ranking. Default false. */
  includeSeen?: boolean;
  /** The lengths at which a training step is measured. Default 128, 512, 2048 and 8192. */
  lengths?: readonly number[];
  /** Default 0. */
  seed?: number;
  /** A folder for the report and the models. A comparison already there is continued. */
  out?: string;
  /** Saves the step under way, and rejects with the signal's reason. */
  signal?: AbortSignal;
  /** Writes progress to standard error. Default: only on a terminal. */
  progress?: boolean;
}

export const where = 'compareAttention';

const without = (entries: object, ...keys: string[]) => Object.keys(entries).filter((key) => !keys.includes(key));
export const transformerKeys = without(transformerEntries, 'attention', 'seed');
export const fitKeys = [
  'epochs',
  'maxSteps',
  'maxSeconds',
  ...without(
    { ...recipeEntries, ...recommenderFitEntries, ...maskingEntries },
    'seed',
    'split',
    'includeSeen',
    'blend',
    'idDropout',
  ),
];

const trainedTypes: AttentionName[] = ['dense', 'lisa', 'treeformer', 'zeta', 'reformer', 'mra'];
const encoderTypes: AttentionName[] = ['nystrom'];

const entries = {
  attention: v.optional(v.pipe(v.array(v.unknown(), 'an array of types'), v.nonEmpty('at least one type'))),
  model: v.optional(oneOf(['SASRec', 'BERT4Rec']), 'SASRec'),
  transformer: v.optional(instance<TransformerOptions>(isRecord, 'an object'), {}),
  fit: v.optional(instance<BERT4RecFitOptions>(isRecord, 'an object'), {}),
  split: v.optional(splitOption(), { type: 'leave-one-out' }),
  k: v.optional(integer(), 10),
  evalNegatives: v.optional(integer()),
  includeSeen: v.optional(flag(), false),
  lengths: v.optional(v.array(integer(2), 'an array of lengths'), [128, 512, 2048, 8192]),
  seed: v.optional(integer(0), 0),
  out: callEntries.out,
  signal: v.optional(abortSignal()),
  progress: v.optional(flag(), () => Boolean(process.stderr.isTTY)),
};

export interface Contender {
  /** The type, followed by any options that were given. */
  name: string;
  attention: AttentionConfig;
  /** For its model. No text of the user's goes into a path. */
  folder: string;
}

/** A wrong name or option is refused here. A type that does not suit the model is left to fail, and is reported. */
function contenderOf(given: unknown): Contender {
  const { type, ...options } = isRecord(given) ? given : { type: given };
  const attention = resolveAttention(given, attentionTypes[type as AttentionName]?.causal ?? true);
  const words = Object.entries(options)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => `${key}=${typeof value === 'string' ? value : JSON.stringify(value)}`);
  const name = [type, ...words.sort()].join(' ');
  const suffix = words.length > 0 ? `-${new Hash().text(name).hex().slice(0, 8)}` : '';
  return { name, attention, folder: `models/${type}${suffix}` };
}

/** The simplest rival: the latest 32 items, as in a chunk of ZETA or Reformer, but at most a quarter of `maxLength`. */
export const windowContender = (maxLength: number): Contender =>
  contenderOf({ type: 'dense', window: Math.min(32, Math.max(2, Math.floor(maxLength / 4))) });

export function resolveSettings(given: CompareOptions) {
  const { attention, transformer, fit, lengths, ...rest } = parseOptions(where, entries, given);
  // The model and `fit` check the values.
  const anyValues = (keys: string[]) => Object.fromEntries(keys.map((key) => [key, v.optional(v.unknown())]));
  parseOptions(`${where}, in "transformer"`, anyValues(transformerKeys), transformer);
  parseOptions(`${where}, in "fit"`, anyValues(fitKeys), fit);

  const suitable = rest.model === 'BERT4Rec' ? [...trainedTypes, ...encoderTypes] : trainedTypes;
  const contenders = (attention ?? suitable).map(contenderOf);
  const repeated = contenders.find(({ name }, i) => contenders.findIndex((other) => other.name === name) < i);
  if (repeated) throw new Error(`${where}: ${repeated.name} is listed twice. List each type once.`);

  const budget = { batchSize: 128, ...((fit.maxSteps ?? fit.maxSeconds) === undefined && { epochs: 20 }) };
  return {
    ...rest,
    contenders,
    transformer,
    fit: withDefaults(budget, fit) as BERT4RecFitOptions & { batchSize: number },
    lengths: [...new Set(lengths)].sort((a, b) => a - b),
  };
}

export type Settings = ReturnType<typeof resolveSettings>;
