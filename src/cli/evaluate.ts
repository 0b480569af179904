import { loadModel, useBackend } from '../index';
import { type DataFlags, flagName, pick, type RankingFlags, type RunningFlags } from './flags';
import { loadingOptions } from './loading';
import { note, report } from './output';
import { blankRecord, rankingKeys, readerKeys, recordOf, withFiles } from './record';
import { Settings } from './settings';
import { type TaskName, taskFor, tasks } from './tasks';
import { scoreLines } from './tasks/task';

interface EvaluateFlags extends RunningFlags, DataFlags, RankingFlags {
  maxLength?: number;
  ignoreSaved?: boolean;
}

const dataKeys = [...readerKeys, 'kCore'] as const;
const applicable: Record<TaskName, readonly string[]> = {
  rec: [...dataKeys, ...rankingKeys, 'split', 'dataset'],
  lm: ['encoding', 'columns', 'maxLength'],
  mlm: ['encoding', 'columns', 'maxLength'],
  classify: ['encoding', 'columns', 'header', 'delimiter'],
};

export async function evaluate(folder: string, file: string | undefined, flags: EvaluateFlags): Promise<void> {
  const backend = await useBackend(flags.backend);
  const loaded = await loadModel(folder, loadingOptions(flags));
  const name = taskFor(loaded);
  const foreign = Object.keys(pick(flags, Object.values(applicable).flat())).find(
    (key) => !applicable[name].includes(key),
  );
  if (foreign) throw new Error(`${flagName(foreign)} does not apply to the ${loaded.kind} in ${folder}.`);
  if (flags.parts && name !== 'rec')
    throw new Error(`The ${loaded.kind} in ${folder} is tested on one file. Give one.`);
  const settings = new Settings(
    flags,
    tasks[name].fitKeys.filter((key) => ['split', 'maskRate'].includes(key)),
  );
  const model = settings.swapAttention(loaded);

  const record = recordOf(model, folder);
  if (file === undefined && !record) throw new Error(`${folder} records no training file. Give a file to test on.`);
  const seed = record?.seed ?? model.config.seed;
  const saved = (!flags.ignoreSaved && record) || blankRecord(seed);
  const files = withFiles(record ?? saved, file, flags);
  const data = { ...saved.data, parts: files.data.parts, ...pick(flags, dataKeys), titles: false as const };
  const inherited = Object.entries(pick(saved.data, dataKeys)).filter(([key]) => !(key in flags));
  if (inherited.length > 0)
    note(
      `Reading as at training: ${inherited.map(([key, value]) => `${flagName(key)} ${JSON.stringify(value)}`).join(' ')}`,
    );
  const given = { ...flags, ...settings.take(['maskRate']), length: flags.maxLength };
  const protocol = { ...saved.protocol, ...pick(given, [...rankingKeys, 'length', 'maskRate']) };

  const job = await tasks[name].read(
    { ...saved, file: files.file, data, protocol },
    (fingerprint) => fingerprint === saved.fingerprint,
  );
  const scores = await job.test(model, settings.take(['split']).split);
  if (!scores.test)
    throw new Error(
      'The split holds nothing out: after --split none or --refit, only later events test a model. Give a newer log, or --split leave-one-out or --split time.',
    );
  report(flags, { model: model.kind, data: job.label, backend, seed, ...scores }, scoreLines(model, job, seed, scores));
}
