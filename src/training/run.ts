/** Where a training run stands, and the checks made before it is resumed. */

import { describe, integer, parseOptions } from '../data/options';
import type { HostTensors } from '../data/storage/safetensors';
import { isRecord } from '../data/storage/storage';
import * as v from '../data/valibot';
import { transformerEntries, withDefaults } from '../models/config';
import { type Description, readSavedRun, requireWritable } from './checkpoint';
import { callEntries, type FitOptions, type FitSettings, fitEntries, limitEntries } from './options';

const metrics = v.record(v.string(), v.union([v.number(), v.string()]));

// Every random choice derives from the seed and these counters, so there is no generator state to save.
const positionSchema = v.object({
  step: integer(0),
  /** The steps, loss sum, targets and seconds of the epoch under way. */
  current: v.object({ steps: integer(0), loss: v.number(), count: v.number(), seconds: v.number() }),
  epochs: v.array(
    v.object({
      epoch: integer(),
      step: integer(0),
      loss: v.number(),
      seconds: v.number(),
      validation: v.optional(metrics),
    }),
  ),
  best: v.optional(v.object({ epoch: integer(), score: v.number() })),
  /** The ranks that the run began on, if several. They fix the size of its batches, wherever it goes on. */
  ranks: v.optional(integer()),
  /** The time that has counted against `maxSeconds`. */
  seconds: v.optional(v.number()),
});
export type Position = v.InferOutput<typeof positionSchema>;

/** Whether the counters agree with each other. */
function addsUp({ step, current, epochs, best }: Position): boolean {
  return (
    step === (epochs.at(-1)?.step ?? 0) + current.steps &&
    epochs.every(({ epoch }, i) => epoch === i + 1) &&
    (best?.epoch ?? 0) <= epochs.length
  );
}

/** A weight that has had a gradient has both of AdamW's moments, and any other has neither. */
function momentsArePaired(tensors: HostTensors): boolean {
  return [...tensors.keys()].every((key) => {
    const name = /^(?:mean|square)\.(.*)/.exec(key)?.[1];
    return name === undefined || ['latest', 'mean', 'square'].every((part) => tensors.has(`${part}.${name}`));
  });
}

const runSchema = v.object({
  settings: v.custom<Record<string, unknown>>(isRecord),
  data: v.string(),
  position: v.pipe(positionSchema, v.check(addsUp)),
});

export interface Resumed {
  folder: string;
  /** The fingerprint of the data that the run was on. */
  data: string;
  position: Position;
  tensors: HostTensors;
  frozen: HostTensors;
}

/** The settings as a checkpoint stores them. */
export function savedSettings(settings: object): Record<string, unknown> {
  return Object.fromEntries(Object.entries(settings).filter(([key]) => !(key in callEntries)));
}

const limitsItself = (options?: FitOptions) => (options?.maxSteps ?? options?.maxSeconds) !== undefined;

/** Options that a Hugging Face folder did not give when older runs began from it. None changes what they train. */
const importedSince = ['chatDefaults', 'embedding', 'segments'];

/** @param entries Give the defaults, which a run had of any option that did not exist when it was saved. */
function requireSame(
  folder: string,
  saved: Record<string, unknown>,
  now: Record<string, unknown>,
  entries: v.ObjectEntries,
): void {
  for (const key of new Set([...Object.keys(saved), ...Object.keys(now)])) {
    const usual = Object.hasOwn(entries, key) ? v.getDefault(entries[key]) : undefined;
    const [was, is] = [JSON.stringify(saved[key] ?? usual), JSON.stringify(now[key])];
    if (was === undefined && importedSince.includes(key)) continue;
    // The base of adapters may move, as long as its weights stay.
    if (was === is || key in limitEntries || key === 'baseSource') continue;
    if (key === 'base' && was && is)
      throw new Error(
        `Cannot resume from ${folder}: its adapters were trained on another "base" model. Give that one.`,
      );
    throw new Error(
      `Cannot resume from ${folder}: "${key}" was ${was} and is now ${is}. Keep it as it was, or start a new run.`,
    );
  }
}

/**
 * Checks the options of `fit`, and reads the run to resume if there is one.
 * @param entries The options that this model adds, all of which a resumed run must keep.
 */
export async function prepareRun<Entries extends v.ObjectEntries>(
  model: Description,
  entries: Entries,
  defaults: FitOptions,
  given: FitOptions,
): Promise<{ settings: FitSettings & v.InferOutput<v.ObjectSchema<Entries, undefined>>; resumed?: Resumed }> {
  const { kind } = model;
  const parse = (base: FitOptions) => {
    const epochs = limitsItself(given) && base === defaults ? undefined : base.epochs;
    const parsed = parseOptions(`${kind}.fit`, { ...fitEntries, ...entries }, withDefaults({ ...base, epochs }, given));
    return parsed as FitSettings & v.InferOutput<v.ObjectSchema<Entries, undefined>>;
  };
  const fresh = parse(defaults);
  if (fresh.out !== undefined) await requireWritable(fresh.out, model);
  if (!fresh.resume) return { settings: fresh };

  const folder = fresh.resume === true ? fresh.out : fresh.resume;
  if (!folder) throw new Error(`${kind}.fit: resuming needs a folder. Give "out", or a path as "resume".`);
  const saved = await readSavedRun(folder);
  if (saved.kind !== kind)
    throw new Error(`Cannot resume a ${kind} from ${folder}, which holds a ${describe(saved.kind)}.`);
  if (!v.is(runSchema, saved.run) || !momentsArePaired(saved.tensors))
    throw new Error(`The training state in ${folder} is damaged. Load the model and fit it anew.`);
  const { data, position } = saved.run;
  const base: FitOptions = { ...saved.run.settings, out: folder };
  // A step limit that has been reached, or that new epochs replace, would end the run at once.
  if (given.epochs !== undefined || position.step >= (base.maxSteps ?? Infinity)) base.maxSteps = undefined;
  if (given.epochs !== undefined || (position.seconds ?? 0) >= (base.maxSeconds ?? Infinity))
    base.maxSeconds = undefined;
  // So would a number of epochs that has been reached, when the call asks for more steps or time.
  if (limitsItself(given) && position.epochs.length >= (base.epochs ?? Infinity)) base.epochs = undefined;
  if (!limitsItself(base) && !limitsItself(given)) base.epochs ??= defaults.epochs;
  const settings = parse(base);
  requireSame(folder, saved.options, model.options, transformerEntries);
  requireSame(folder, saved.run.settings, savedSettings(settings), { ...fitEntries, ...entries });
  return { settings, resumed: { folder, data, position, tensors: saved.tensors, frozen: saved.frozen } };
}
