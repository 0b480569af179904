/** The folder of a comparison: the methods finished so far, their models, and in the end the report. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { isRecord, readJson, storage } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import { generatorTag } from '../html/page';
import { type Comparison, comparisonFormat, type Training } from './result';
import type { Outcome } from './trial';

const format = 'longspan-comparison-progress';
const record = v.custom<Record<string, unknown>>(isRecord);
const ranks = v.array(v.union([v.number(), v.tuple([v.number(), v.number()])]));

const progressSchema = v.object({
  format: v.literal(format),
  version: v.literal(1),
  /** Whatever must be the same for two methods to be comparable. */
  plan: record,
  /** The arguments of the command line, if that started the comparison. */
  command: v.optional(record),
  /** Whether the default types include a window. Absent in a comparison that began before they did. */
  defaultWindow: v.optional(v.boolean()),
  outcomes: v.array(
    v.object({
      name: v.string(),
      protocol: v.string(),
      validation: ranks,
      test: ranks,
      usersPerSecond: v.number(),
      lists: v.array(v.array(v.string())),
      training: v.optional(v.custom<Training>(isRecord)),
    }),
  ),
});
type Progress = v.InferOutput<typeof progressSchema>;

const foreign = (folder: string, name: string) =>
  new Error(
    `${join(folder, name)} is not part of a longspan comparison, and would be replaced. Choose another folder.`,
  );

/** Undefined if the folder holds no comparison. */
export async function readProgress(folder: string): Promise<Progress | undefined> {
  const json = await readJson(folder, 'progress.json');
  if (json === undefined || v.is(progressSchema, json)) return json;
  if (!isRecord(json) || json.format !== format) throw foreign(folder, 'progress.json');
  throw new Error(`The progress.json in ${folder} is damaged, or from another longspan. Choose another folder.`);
}

/** Refuses a report that something else wrote. Ours say what they are in their first bytes. */
async function requireOwnReports(folder: string): Promise<void> {
  for (const [name, mark] of [
    ['report.html', generatorTag],
    ['report.json', `"format": "${comparisonFormat}"`],
  ]) {
    const isOwn = await storage(folder).withFile(folder, name, async ({ size, read }) => {
      const start = new Uint8Array(Math.min(size, 256));
      await read(start, 0);
      return new TextDecoder().decode(start).includes(mark);
    });
    if (isOwn === false) throw foreign(folder, name);
  }
}

function requireSamePlan(folder: string, saved: Progress['plan'], plan: Progress['plan']): void {
  const key = Object.keys({ ...plan, ...saved }).find((name) => !isDeepStrictEqual(saved[name], plan[name]));
  if (key === undefined) return;
  const [was, is] = [saved[key], plan[key]].map((value) => JSON.stringify(value) ?? 'left out');
  const change = key === 'data' ? 'it is on other data' : `"${key}" was ${was} and is now ${is}`;
  throw new Error(
    `Cannot continue the comparison in ${folder}: ${change}. Keep it as it was, or choose another folder.`,
  );
}

export class ComparisonFolder {
  private constructor(
    private readonly path: string,
    private readonly progress: Omit<Progress, 'outcomes'> & { outcomes: Outcome[] },
  ) {}

  /** Claims a folder, or takes up the comparison in it. */
  static async open(path: string, given: object, command?: Progress['command']): Promise<ComparisonFolder> {
    const plan: Progress['plan'] = JSON.parse(JSON.stringify(given));
    const saved = await readProgress(path);
    await requireOwnReports(path);
    if (saved) requireSamePlan(path, saved.plan, plan);
    else if (existsSync(join(path, 'models'))) throw foreign(path, 'models');
    const outcomes = saved?.outcomes ?? [];
    const folder = new ComparisonFolder(path, {
      format,
      version: 1,
      plan,
      command: command ?? saved?.command,
      defaultWindow: saved ? saved.defaultWindow : true,
      outcomes,
    });
    await folder.saveProgress();
    return folder;
  }

  get defaultWindow(): boolean {
    return this.progress.defaultWindow ?? false;
  }

  outcomeOf(name: string): Outcome | undefined {
    return this.progress.outcomes.find((outcome) => outcome.name === name);
  }

  add(outcome: Outcome): Promise<void> {
    this.progress.outcomes.push(outcome);
    return this.saveProgress();
  }

  async saveReport(comparison: Comparison, page: string): Promise<void> {
    await requireOwnReports(this.path);
    await this.write({ 'report.html': page, 'report.json': JSON.stringify(comparison, null, 2) });
  }

  private saveProgress(): Promise<void> {
    return this.write({ 'progress.json': JSON.stringify(this.progress) });
  }

  private write(texts: Record<string, string>): Promise<void> {
    const files = Object.entries(texts).map(([name, text]): [string, Uint8Array[]] => [
      name,
      [Buffer.from(`${text}\n`)],
    ]);
    return storage(this.path).commit(this.path, new Map(files), []);
  }
}
