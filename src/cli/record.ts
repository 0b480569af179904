/** What `train` keeps in `model.metadata.cli`, so that `--resume` and `evaluate` need no flag twice. */

import { isRecord } from '../data/storage/storage';
import * as v from '../data/valibot';
import type { AnyModel } from '../index';
import type { DataFlags } from './flags';

/** How the test figures are made. */
export interface Protocol {
  k?: number;
  evalNegatives?: number;
  includeSeen?: boolean;
  length?: number;
  maskRate?: number;
}

export const readerKeys = ['columns', 'header', 'delimiter', 'encoding', 'format', 'dateOrder', 'minRating'] as const;
export const tokenizerKeys = ['tokenizer', 'vocabularySize', 'lowercase'] as const;
export const rankingKeys = ['k', 'evalNegatives', 'includeSeen'] as const;

const schema = v.object({
  /** Absolute. Absent for the synthetic log. */
  file: v.optional(v.string()),
  /** Tells the training file from others, wherever it has moved. */
  fingerprint: v.optional(v.string()),
  fineTuned: v.boolean(),
  seed: v.number(),
  data: v.custom<DataFlags>(isRecord),
  protocol: v.custom<Protocol>(isRecord),
});
export type RunRecord = v.InferOutput<typeof schema>;

export const blankRecord = (seed: number): RunRecord => ({ fineTuned: false, seed, data: {}, protocol: {} });

/** Undefined for a model that the command line did not train. */
export function recordOf(model: AnyModel, folder: string): RunRecord | undefined {
  const saved = model.metadata.cli;
  if (saved === undefined || v.is(schema, saved)) return saved;
  throw new Error(`The config.json in ${folder} is damaged at "metadata.cli". Restore it from a copy.`);
}
