/** What a recommender costs once it is trained, and what the size of its catalogue does to it. */
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { Interactions, SASRec } from 'longspan';
import { awaitCalls, awaitRuns, Laps, randomTensor, randomTokens } from '../measure';
import type { NodeContender, Workload } from '../workload';

const idsUpTo = (count: number) => Array.from({ length: count }, (_, i) => String(i));

/** ML-1M's catalogue, and a history that fills the default `maxLength`. The weights make no difference to the time. */
function movieLensSized() {
  return { model: new SASRec({ items: idsUpTo(3416) }), history: Array.from(randomTokens(200, 3416), String) };
}

export const recommend: Workload = (quick) => {
  const warm = async () => {
    const { model, history } = movieLensSized();
    return { seconds: await awaitCalls(() => model.recommend(history), { warmUp: 20, runs: quick ? 3 : 500 }) };
  };
  const main = join(dirname(require.resolve('longspan')), 'cli', 'main.js');
  const cold = (name: string, command: string, ...start: string[]): NodeContender => ({
    name,
    async measure() {
      const { model, history } = movieLensSized();
      const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
      await model.save(join(folder, 'model'));
      // As in a project that has installed the package.
      mkdirSync(join(folder, 'node_modules', '.bin'), { recursive: true });
      chmodSync(main, 0o755);
      symlinkSync(main, join(folder, 'node_modules', '.bin', 'longspan'));
      const args = [...start, 'recommend', 'model', '--history', history.join()];
      const run = async () => execFileSync(command, args, { cwd: folder, stdio: 'pipe' });
      const seconds = await awaitCalls(run, { warmUp: 1, runs: quick ? 1 : 7 });
      rmSync(folder, { recursive: true });
      return { seconds };
    },
  });
  return [
    {
      title: "ten items for one history of 200, from the default SASRec on ML-1M's 3,416 items",
      contenders: [
        { name: 'model.recommend', measure: warm },
        cold('longspan recommend, a new process', process.execPath, main),
        cold('the same through npx', 'npx', '--no', 'longspan'),
      ],
    },
  ];
};

export const catalogue: Workload = (quick) => {
  const [users, length, warmUp] = [quick ? 640 : 2560, quick ? 5 : 51, 3];
  const sizes = quick ? [100, 1000] : [10_000, 100_000, 1_000_000];
  const setUp = (size: number) => {
    const picks = randomTokens(users * length, size);
    const rows = Array.from(picks, (item, i) => ({ user: String(Math.floor(i / length)), item: String(item) }));
    return { model: new SASRec({ items: idsUpTo(size) }), data: Interactions.fromRows(rows) };
  };
  const label = (size: number) => `${size.toLocaleString('en-US')} items`;
  const training = (size: number, sparseUpdates: boolean): NodeContender => ({
    name: `${label(size)}, ${sparseUpdates ? 'sparse' : 'dense'}`,
    async measure() {
      const { model, data } = setUp(size);
      const laps = new Laps();
      const recipe = { loss: 'sampled-softmax', split: { type: 'none' }, epochs: 1, progress: false } as const;
      await model.fit(data, { ...recipe, sparseUpdates, onStep: () => laps.mark() });
      return { seconds: laps.seconds.slice(warmUp) };
    },
  });
  const ranking = (size: number): NodeContender => ({
    name: label(size),
    async measure() {
      const { model, data } = setUp(size);
      const histories = Array.from({ length: 128 }, (_, user) =>
        Array.from(data.sequence(user), (item) => data.items.ids[item]),
      );
      return { seconds: await awaitCalls(() => model.recommendBatch(histories), { warmUp: 1, runs: 3 }) };
    },
  });
  return [
    {
      title: `a SASRec step with sampled softmax, on 128 histories of ${length}`,
      baselines: [`${label(sizes[0])}, sparse`],
      contenders: [true, false].flatMap((sparse) => sizes.map((size) => training(size, sparse))),
    },
    { title: 'the best ten items for 128 users', contenders: sizes.map(ranking) },
  ];
};

/** The size of a mid-sized Amazon category, whose users have nine events each. */
export const evaluate: Workload = (quick) => {
  const [users, size, length] = quick ? [200, 100, 9] : [31_000, 23_700, 9];
  const repeats = { warmUp: 0, runs: 3 };
  const ranking = async () => {
    const picks = randomTokens(users * length, size);
    const data = Interactions.fromRows(
      Array.from(picks, (item, i) => ({ user: String(Math.floor(i / length)), item: String(item) })),
    );
    const model = new SASRec({ items: idsUpTo(size) });
    return { seconds: await awaitCalls(() => model.evaluate(data), repeats) };
  };
  const product = async () => {
    const [states, vectors] = [Math.ceil(users / 100), size].map((rows, seed) => randomTensor([rows, 64], seed));
    const seconds = await awaitRuns(() => tf.matMul(states, vectors, false, true), { warmUp: 2, runs: 9 });
    return { seconds: seconds.map((hundredth) => 100 * hundredth) };
  };
  return [
    {
      title: `full ranking of ${size} items for ${users} users, with the default SASRec`,
      baselines: ['only the product of the scores'],
      contenders: [
        { name: 'model.evaluate', measure: ranking },
        { name: 'only the product of the scores', measure: product },
      ],
    },
  ];
};
