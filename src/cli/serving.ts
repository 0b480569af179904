/** What `recommend` and `vectors` share: the model, its log, and writing a table with a progress bar. */
import { stat } from 'node:fs/promises';
import { type Columns, formatOf, type Row, writeTable } from '../data/output/table';
import { type BackendName, type Catalogue, type Interactions, loadModel, type Recommender, useBackend } from '../index';
import { Bar } from '../training/progress';
import { type DataFlags, flagName, type OutputFlags, pick } from './flags';
import { interruptible } from './interrupt';
import { noteReading, readLog } from './log';
import { note, speaks, warn } from './output';
import { type AnyRecommender, blankRecord, isRecommender, readerKeys, recordOf, withFiles } from './record';

export interface ExportFlags extends OutputFlags, DataFlags {
  backend?: BackendName;
  exact?: boolean;
  time?: string;
}

export async function openRecommender(folder: string, flags: ExportFlags) {
  const backend = await useBackend(flags.backend);
  const model = await loadModel(folder);
  if (!isRecommender(model))
    throw new Error(`${folder} holds a ${model.kind}, which cannot recommend. Give a folder from "train rec".`);
  return { model, backend };
}

const logKeys = [...readerKeys, 'kCore'] as const;

/** For a call that reads no log. @param needing The flags that would. */
export function refuseLog(file: string | undefined, flags: ExportFlags, needing: string): void {
  const [flag] = Object.keys(pick(flags, logKeys));
  if (file !== undefined || flag)
    throw new Error(`${file ?? flagName(flag)} has no use here: a log is read only for ${needing}.`);
}

/**
 * The log that was given, or else the model's own, read as at training unless flags say otherwise. The k-core is not
 * repeated, since users with few events want lists too.
 */
export function logFor(model: AnyRecommender, folder: string, file: string | undefined, flags: ExportFlags) {
  const saved = recordOf(model, folder);
  if (file === undefined && !saved) throw new Error(`${folder} records no training file. Give a log after it.`);
  const record = withFiles(saved ?? blankRecord(0), file, flags);
  const { parts = [] } = record.data;
  return {
    files: record.file === undefined ? [] : [record.file, ...parts],
    async read() {
      const options = { ...pick(record.data, readerKeys), ...pick(flags, logKeys), parts, titles: false as const };
      const data = await readLog(record.file, options);
      noteReading(data);
      const unknown = data.items.ids.filter((id) => model.items.indexOf(id) < 0).length;
      if (unknown > 0 && unknown < data.items.size)
        warn(`The model does not know ${unknown} of the ${data.items.size} items in ${data.label}, and skips them.`);
      return data;
    },
  };
}

export const momentOf = ({ time }: ExportFlags) => (time === 'now' ? new Date() : time);

/** A model reads the time of a request as the wait since the latest event, so it needs that event's time too. */
export function checkTime(model: Recommender, { time }: ExportFlags, data?: Interactions): void {
  if (time === undefined) return;
  const reason =
    (!model.traits().readsTimes && 'this model reads no times') ||
    (!data && 'the items of --history have no times. Give --user ID') ||
    (!data?.hasTimes && `${data?.label} has no times`);
  if (reason) warn(`--time has no effect: ${reason}.`);
}

/** Checks, before any time is spent, that `path` has a known format and is none of the `inputs`. */
export async function targetOf(path: string, inputs: readonly string[]): Promise<string> {
  formatOf(path);
  const [target, ...others] = await Promise.all([path, ...inputs].map((file) => stat(file).catch(() => undefined)));
  if (target && others.some((other) => other?.ino === target.ino && other.dev === target.dev))
    throw new Error(`${path} is the log itself. Write to another file.`);
  return path;
}

interface Export<Entry> {
  exact?: boolean;
  /** How many entries there are at most. */
  total: number;
  /** Where the table's text comes from. */
  catalogues: Catalogue[];
  source(signal: AbortSignal): AsyncIterable<Entry>;
  rowsOf(entry: Entry): Row[];
}

const beyondAscii = /\P{ASCII}/u;

/** Resolves to nothing if it was interrupted. A title column is written only if there are titles. */
export async function exportTable<Entry>(path: string, columns: Columns, job: Export<Entry>) {
  const texts = job.catalogues.flatMap((one) => one.ids.flatMap((id, index) => [id, one.titleOf(index)]));
  const hasTitles = texts.some((text, i) => i % 2 === 1 && text !== undefined);
  const shown = Object.fromEntries(Object.entries(columns).filter(([name]) => hasTitles || name !== 'title'));
  const options = { exact: job.exact, unicode: texts.some((text) => beyondAscii.test(text ?? '')) };
  const bar = new Bar();
  let count = 0;
  async function* rows(signal: AbortSignal) {
    for await (const entry of job.source(signal)) {
      signal.throwIfAborted();
      yield* job.rowsOf(entry);
      bar.draw(++count / job.total, () => `${count}/${job.total}`);
    }
  }
  if (!speaks) return undefined;
  const written = await interruptible((signal) =>
    writeTable(path, shown, rows(signal), options)
      .finally(() => bar.clear())
      .catch((error) => (signal.aborted ? note(`Interrupted. ${path} is as it was.`) : Promise.reject(error))),
  );
  if (!written) return undefined;
  if (written.guarded > 0)
    note(
      `${written.guarded} cells start with an apostrophe, so that a spreadsheet keeps them as text. --exact adds none.`,
    );
  return { count, rows: written.rows };
}
