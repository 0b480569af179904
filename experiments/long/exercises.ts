/**
 * The next exercise on ASSISTments 2017, by `SASRec` on whole histories of up to 3,057 events. Each student's last exercise
 * tests and the one before validates. Seen items stay in the ranking, since 59% of events repeat one.
 */
import { Interactions, loadInteractions, SASRec } from '../../src';
import { dataPath } from '../command';
import { type Learner, type Row, type Task, window } from './task';

const [maxLength, timedStudents] = [3072, 8];

async function histories() {
  const all = await loadInteractions(dataPath('assistments-2017/assistments-2017.csv.gz'), {
    columns: { user: 'user', item: 'item' },
  });
  const sequences = all.users.ids.map((_, user) => Array.from(all.sequence(user), (item) => all.items.ids[item]));
  // With nothing held out, `fit` spends none of its time on validation.
  const training = Interactions.fromRows(
    sequences.flatMap((items, user) => items.slice(0, -2).map((item) => ({ user: `${user}`, item }))),
  );
  return { all, training, longest: sequences.sort((a, b) => b.length - a.length).slice(0, timedStudents) };
}

function learnerOf({ all, training, longest }: Awaited<ReturnType<typeof histories>>, row: Row, seed: number): Learner {
  const shape = { maxLength, positions: 'rotary', dropout: 0 } as const;
  const model = new SASRec({ items: all.items, ...shape, attention: row.attention, seed });
  const recipe = { loss: 'sampled-softmax', negatives: 256, batchSize: 4, learningRate: 0.008 } as const;
  return {
    async train(_, maxSeconds) {
      const schedule = { maxSeconds, warmupSteps: 20, schedule: 'linear' } as const;
      return (await model.fit(training, { ...recipe, ...schedule, split: { type: 'none' }, progress: false })).steps;
    },
    quality: async (on) => (await model.evaluate(all, { on, includeSeen: true }))['ndcg@10'],
    inference: () => () => model.recommendBatch(longest),
    dispose: () => model.dispose(),
  };
}

export const exercises: Task = {
  title: 'Next exercise, up to 3K',
  metric: 'NDCG@10',
  seconds: 20,
  stages: [1],
  rows: {
    dense: { attention: 'dense' },
    window: { attention: window(64) },
    lisa: { attention: 'lisa' },
  },
  async prepare() {
    const data = await histories();
    return (row, seed) => learnerOf(data, row, seed);
  },
};
