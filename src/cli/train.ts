import { access, constants, mkdir, rmdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { messageOf } from '../data/options';
import { readJson } from '../data/storage/storage';
import { type AnyModel, useBackend } from '../index';
import { isCheckpointConfig } from '../training/checkpoint';
import { onFirstRank, world } from '../training/ranks/world';
import type { TrainFlags } from './flags';
import { interruptible } from './interrupt';
import { note, quoted, report, warn } from './output';
import { Planner } from './plan';
import type { TaskName } from './tasks';
import { describeBackend, scoreLines } from './tasks/task';

export interface Trained {
  model: AnyModel;
  out: string;
}

/** Makes sure of a folder to save in before any time is spent. Without a name it takes runs/TASK-1, -2 and so on. */
export async function claimFolder(name: string, given?: string): Promise<{ out: string; created: boolean }> {
  if (/^(https?|indexeddb):\/\//i.test(given ?? ''))
    throw new Error('A run is kept in a folder on disk, not at a URL. Give one with --out, and upload it afterwards.');
  for (let number = 1; ; number++) {
    const out = given ?? join('runs', `${name}-${number}`);
    try {
      const created = (await mkdir(out, { recursive: true })) !== undefined;
      if (!created && given === undefined) continue;
      await access(out, constants.W_OK);
      return { out, created };
    } catch (cause) {
      throw new Error(`Cannot save in ${out} (${messageOf(cause)}). Give another folder with --out.`, { cause });
    }
  }
}

async function warnOfReplacing(out: string): Promise<void> {
  const config = await readJson(out, 'config.json').catch(() => undefined);
  if (!isCheckpointConfig(config)) return;
  const advice = config.run ? 'To continue that one instead, use --resume.' : 'To keep it, give another --out.';
  warn(`This run replaces the checkpoint in ${out}. ${advice}`);
}

/** The folder that `--resume` means, if it was given. */
export function resumeFolder({ resume, out }: TrainFlags): string | undefined {
  const folder = resume === true ? out : resume || undefined;
  if (resume !== undefined && !folder) throw new Error('--resume needs a folder. Give --resume DIR, or --out DIR.');
  return folder;
}

/**
 * Resolves to nothing if it was interrupted.
 * @param invocation How the user starts this command, for the advice on resuming.
 */
export async function trainModel(
  name: TaskName,
  file: string | undefined,
  flags: TrainFlags,
  invocation = `longspan train ${name}`,
): Promise<Trained | undefined> {
  const resume = resumeFolder(flags);
  const planner = new Planner(name, file, flags);
  await useBackend(flags.backend);
  const { model, job, run, fit } = await (resume ? planner.resume(resume) : planner.start());
  model.metadata.cli = { ...run, fingerprint: job.fingerprint };

  const { out, created } = await onFirstRank('choosing a folder', () => claimFolder(name, flags.out ?? resume));
  if (resolve(out) !== (resume && resolve(resume))) await warnOfReplacing(out);
  note(`Data: ${job.label}, ${job.size}`);
  for (const line of job.reading ?? []) note(`  ${line}`);
  note(`Model: ${model.kind}, ${model.parameterCount} parameters, seed ${run.seed}, backend ${describeBackend()}`);
  const trained = [...model.parameters.trainable().values()].reduce((sum, { size }) => sum + size, 0);
  if (model.lineage.lora) note(`LoRA: rank ${model.lineage.lora.rank}, ${trained} parameters are trained and saved`);
  const { rank, size } = world();
  if (size > 1) note(`Ranks: ${size}`);
  const result = await interruptible((signal) => {
    signal.addEventListener('abort', () => note('Stopping and saving. Ctrl-C again exits at once.'));
    return job.fit(model, { ...fit, out, resume, signal, progress: true });
  }).finally(() => created && rank === 0 && rmdir(out).catch(() => {})); // only an empty folder goes

  const summary = { model: model.kind, data: job.label, parameters: model.parameterCount, ...result, out };
  const again = `${invocation} --resume ${quoted(out)}`;
  if (result.stopped === 'aborted') {
    note(`Interrupted after step ${result.steps}, and saved. To go on: ${again}`);
    report(flags, summary, []);
    return undefined;
  }
  const reason = {
    epochs: 'the limit on epochs',
    'max-steps': 'the limit on steps',
    'max-seconds': 'the limit on time',
    patience: 'no gain on validation',
  };
  const best = result.bestEpoch ? `, with the weights of epoch ${result.bestEpoch}, which validated best` : '';
  note(`Stopped after step ${result.steps} (${reason[result.stopped]}). Saved in ${out}${best}.`);
  const scores = await job.test(model);
  report(flags, { ...summary, ...scores }, scoreLines(model, job, result.seed, scores));
  return { model, out };
}
