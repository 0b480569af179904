/** Trains attention types on one interaction log at an equal budget, and recommends one. */
import type { Interactions } from '../../data/interactions/interactions';
import { launch } from '../../data/launch';
import { messageOf } from '../../data/options';
import { backendInfo } from '../../kernels/backends';
import { reportPage } from '../html/report';
import { baselines } from './baselines';
import { ComparisonFolder } from './folder';
import { type CompareOptions, resolveSettings, where, windowContender } from './options';
import type { Comparison } from './result';
import { summarise } from './summary';
import { type Outcome, Trial } from './trial';

/** @internal `command` is kept in the folder, so that the command line can resume without its flags. */
export async function runComparison(
  data: Interactions,
  options: CompareOptions,
  command?: Record<string, unknown>,
): Promise<Comparison> {
  if (launch) throw new Error(`${where}: a comparison times each type in one process. Start it without mpirun.`);
  const settings = resolveSettings(options);
  const { contenders: listed, transformer, fit, out, signal, progress, ...protocol } = settings;
  const trial = new Trial(data, settings);
  const config = await trial.check();
  // The backend belongs to the plan because times from two backends or thread counts cannot be compared.
  const plan = { data: data.fingerprint(), ...protocol, ...config, ...fit, ...backendInfo() };
  const folder = out === undefined ? undefined : await ComparisonFolder.open(out, plan, command);
  const wantsWindow = options.attention === undefined && (folder?.defaultWindow ?? true);
  const contenders = wantsWindow ? listed.toSpliced(1, 0, windowContender(config.maxLength)) : listed;
  const say = (line: string) => progress && console.error(line);

  const outcomes: Outcome[] = [];
  const skipped: Comparison['skipped'] = [];
  for (const [i, contender] of contenders.entries()) {
    signal?.throwIfAborted();
    const { name } = contender;
    const earlier = folder?.outcomeOf(name);
    say(`${name} (${i + 1} of ${contenders.length})${earlier ? ' is finished already' : ''}`);
    try {
      outcomes.push(earlier ?? (await trial.train(contender)));
    } catch (error) {
      signal?.throwIfAborted();
      skipped.push({ name, reason: messageOf(error) });
      say(`${name} cannot run: ${messageOf(error)}`);
      continue;
    }
    if (!earlier) await folder?.add(outcomes[outcomes.length - 1]);
  }
  if (outcomes.length === 0)
    throw new Error(`${where}: no type could run. ${skipped.map(({ reason }) => reason).join(' ')}`);

  for (const [name, create] of Object.entries(baselines))
    outcomes.push(await trial.rank(name, await create(data.items.size, trial.split, trial.settings.includeSeen)));
  const comparison = summarise(trial, config, outcomes, skipped);
  await folder?.saveReport(comparison, await reportPage(comparison));
  return comparison;
}

/**
 * Trains a recommender with each attention type for the same steps, and measures quality, speed and memory beside the
 * baselines. Test data has no part in the recommendation. With `out` it writes report.html and report.json there, and
 * the same call continues after an interruption.
 */
export function compareAttention(data: Interactions, options: CompareOptions = {}): Promise<Comparison> {
  return runComparison(data, options);
}
