/** What `npm start` runs: a short `train rec`, and then some recommendations. */
import { Command } from 'commander';
import { isAutomatic } from './automatic';
import { recTraining, type TrainFlags, withOptions, withParts } from './flags';
import { readLog } from './log';
import { note, print, quoted, run } from './output';
import { isRecommender, recordOf } from './record';

/** The synthetic log is simple, so a small model learns it in seconds, on the wasm backend too. */
const demonstration = { dim: 32, layers: 1, maxLength: 16, dropout: 0, batchSize: 32, learningRate: 0.01 };
const epochs = { synthetic: 4, file: 20 };

async function start(file: string | undefined, given: TrainFlags): Promise<void> {
  const { trainModel } = await import('./train.js');
  const { itemLines } = await import('./recommend.js');
  const named = { ...given.set, ...given };
  const isNew = !given.resume && given.from === undefined && /^(sasrec|bert4rec|hstu)$/i.test(given.model ?? 'sasrec');
  const automatic = file !== undefined && (given.preset === 'auto' || isAutomatic(given));
  const limited = !given.resume && !automatic && !('epochs' in named || 'maxSteps' in named || 'maxSeconds' in named);
  const limit = file === undefined ? epochs.synthetic : epochs.file;
  const presets = Object.entries({
    ...(file === undefined && isNew && demonstration),
    ...(limited && { epochs: limit }),
  });
  const flags = { ...Object.fromEntries(presets.filter(([key]) => !(key in named))), ...given };
  if (limited) note(`Training for at most ${limit} epochs. For more, add --epochs N.`);

  const trained = await trainModel('rec', file, flags, 'npm start --');
  if (!trained || flags.json) return;
  const { model, out } = trained;
  const record = recordOf(model, out);
  if (!record || !isRecommender(model)) return;

  const data = await readLog(record.file, { ...record.data, titles: false });
  for (let user = 0; user < Math.min(2, data.users.size); user++) {
    const history = Array.from(data.sequence(user), (item) => data.items.ids[item]);
    const latest = history.slice(-3).map((id) => model.items.titleOf(model.items.indexOf(id)) ?? id);
    print('');
    print(`Next for user ${data.users.ids[user]}, whose history ends: ${latest.join(' > ')}`);
    itemLines(await model.recommend(history, { k: 5 })).forEach(print);
  }
  note('');
  if (record.file === undefined) note('Synthetic data says nothing about real data. For your own: npm start -- FILE');
  else if (!automatic) note(`To train longer: npm start -- --resume ${quoted(out)} --epochs 200`);
}

// npm runs a script in the package's folder, but the user's paths start from where they typed the command.
if (process.env.INIT_CWD) process.chdir(process.env.INIT_CWD);

const program = new Command('npm start --')
  .description('Trains a recommender briefly, on a file or the built-in synthetic log, and shows what it recommends.')
  .argument('[file]')
  .argument('[more...]');
run(withOptions(program, recTraining()).action((file, more, given) => start(file, withParts(given, more))));
