/** What `train` keeps in `model.metadata.cli`, so that `--resume` and `evaluate` need no flag twice. */

import { resolve } from 'node:path';
import type { Ties } from '../data/interactions/split';
import { isRecord } from '../data/storage/storage';
import * as v from '../data/valibot';
import type { AnyModel, BERT4Rec, HSTU, SASRec } from '../index';
import type { DataFlags } from './flags';

export type AnyRecommender = SASRec | BERT4Rec | HSTU;
export const isRecommender = (model: AnyModel): model is AnyRecommender => 'items' in model;

/** How the test figures are made. */
export interface Protocol {
  k?: number;
  evalNegatives?: number;
  includeSeen?: boolean;
  ties?: Ties;
  targetTime?: boolean;
  /** Whether, or for how many epochs, to learn the held-out events once they have been tested. */
  refit?: boolean | number;
  length?: number;
  maskRate?: number;
}

export const readerKeys = [
  'columns',
  'header',
  'delimiter',
  'encoding',
  'format',
  'dateOrder',
  'minRating',
  'events',
  'itemSeparator',
  'detect',
] as const;
export const tokenizerKeys = ['tokenizer', 'vocabularySize', 'lowercase'] as const;
export const rankingKeys = ['k', 'evalNegatives', 'includeSeen', 'ties', 'targetTime', 'refit'] as const;

const schema = v.object({
  /** Absolute. Absent for the synthetic log. */
  file: v.optional(v.string()),
  /** Tells the training file from others, wherever it has moved. */
  fingerprint: v.optional(v.string()),
  /** Absent from runs that were saved when a log's columns were chosen by their names alone. */
  readsValues: v.optional(v.boolean()),
  fineTuned: v.boolean(),
  seed: v.number(),
  /** For recommenders: the options of `fit` that flags gave. Absent from older runs. */
  asked: v.optional(v.array(v.string())),
  data: v.custom<DataFlags>(isRecord),
  protocol: v.custom<Protocol>(isRecord),
});
export type RunRecord = v.InferOutput<typeof schema>;

export const blankRecord = (seed: number): RunRecord => ({
  readsValues: true,
  fineTuned: false,
  seed,
  data: {},
  protocol: {},
});

/** Where the data is: in the files that were given, if any were, and otherwise where the record has it. */
export function withFiles(record: RunRecord, file: string | undefined, { parts }: DataFlags): RunRecord {
  if (file === undefined) return record;
  return { ...record, file: resolve(file), data: { ...record.data, parts: parts?.map((part) => resolve(part)) } };
}

/** Undefined for a model that the command line did not train. */
export function recordOf(model: AnyModel, folder: string): RunRecord | undefined {
  const saved = model.metadata.cli;
  if (saved === undefined) return undefined;
  if (v.is(schema, saved)) {
    const hasLog = saved.file !== undefined && isRecommender(model);
    return hasLog && !saved.readsValues ? { ...saved, data: { detect: 'names', ...saved.data } } : saved;
  }
  throw new Error(`The config.json in ${folder} is damaged at "metadata.cli". Restore it from a copy.`);
}
