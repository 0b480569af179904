import { describe, expect, it } from 'vitest';
import { Interactions, loadModel, SASRec, syntheticInteractions } from '../../src';
import { autoRecipe } from '../../src/api/recommend/auto';
import { Random } from '../../src/data/random';
import { PopularItems } from '../../src/training/objectives/negatives';
import { piecesIn, stretchOf } from '../../src/training/objectives/next-item';
import { checkTensors, own, temporaryFolder } from '../api/support';

checkTensors();

const range = (length) => [...Array(length).keys()];

describe('negatives by popularity', () => {
  it('are drawn as often as the correction says', () => {
    const [popular, random, trials] = [new PopularItems([16, 0, 1, 81]), new Random(0), 4000];
    expect(range(4).map((item) => +(36.01 * popular.chance(item)).toFixed(6))).toEqual([8, 0.01, 1, 27]);
    const among = [0, 0, 0, 0];
    for (let trial = 0; trial < trials; trial++)
      for (const item of new Set(range(3).map(() => popular.draw(random)))) among[item]++;
    for (const [item, count] of among.entries())
      expect(Math.abs(count / trials - Math.exp(popular.logAmong(item, 3)))).toBeLessThan(0.02);
  });

  // Items come independently, so the right scores are the logs of their shares.
  it.each(['sampled-softmax', 'gbce'] as const)(
    'with logQ, %s keeps popular items as far ahead as they are',
    async (loss) => {
      const [random, shares] = [new Random(1), [0.64, ...new Array(9).fill(0.04)]];
      const data = Interactions.fromSequences(range(100).map(() => range(20).map(() => random.choose(shares))));
      const lead = async (logQ) => {
        const model = own(new SASRec({ items: data.items, dim: 4, layers: 1, maxLength: 20, dropout: 0 }));
        const recipe = {
          epochs: 15,
          batchSize: 10,
          learningRate: 0.03,
          schedule: 'linear',
          split: { type: 'none' },
          progress: false,
        } as const;
        await model.fit(data, { ...recipe, loss, negatives: 3, sampling: 'popularity', logQ });
        const list = await model.recommend([1, 0, 0], { includeSeen: true });
        return list.reduce((sum, { id, score }) => sum + (id === '0' ? score : -score / 9), 0);
      };
      const [corrected, raw] = [await lead(true), await lead(false)];
      expect(corrected - raw).toBeGreaterThan(0.7);
      if (loss === 'sampled-softmax') expect(Math.abs(corrected - Math.log(16))).toBeLessThan(0.5);
    },
  );
});

it.each([1, 5, 6, 10, 13])("crop: 'all' covers each of %i places once on average", (total) => {
  const [settings, random, seen, epochs] = [
    { crop: 'all' } as const,
    new Random(total),
    new Array(total).fill(0),
    2000,
  ];
  for (let epoch = 0; epoch < epochs; epoch++) {
    for (const piece of range(piecesIn(total, 5, settings))) {
      const [from, to] = stretchOf(total, 5, settings, random, piece);
      expect(to > from && to - from <= 5).toBe(true);
      for (let place = from; place < to; place++) seen[place]++;
    }
  }
  for (const count of seen) expect(Math.abs(count / epochs - 1)).toBeLessThan(0.06);
});

it("preset: 'auto' follows the log, yields to options, and is saved as it was chosen", async () => {
  const sparse = syntheticInteractions({ users: 30, items: 60 });
  const dense = Interactions.fromSequences(range(30).map((user) => range(150).map((i) => (user + i) % 12)));
  const [few, many] = [sparse, dense].map(({ items }) => own(new SASRec({ items, preset: 'auto' })));
  expect([few.config.maxLength, many.config.maxLength]).toEqual([50, 150]);
  expect(few.config.dropout).toBeGreaterThan(many.config.dropout);
  expect(autoRecipe(sparse, few)).toMatchObject({ epochs: 80, weightDecay: 0.6 });
  expect(autoRecipe(dense, many)).toMatchObject({ epochs: 40, weightDecay: 0.1 });

  const [model, out] = [own(new SASRec({ items: dense.items, preset: 'auto', dim: 8 })), temporaryFolder()];
  const report = await model.fit(dense, { maxSeconds: 1e-3, includeSeen: true, out, progress: false });
  expect([report.stopped, model.config.dim]).toEqual(['max-seconds', 8]);
  const loaded = own(await loadModel(out, { kind: 'SASRec' }));
  expect([loaded.config, loaded.blend]).toEqual([model.config, expect.objectContaining({ gaps: 20 })]);
});
