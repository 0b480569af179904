import * as tf from '@tensorflow/tfjs';
import { expect, it, vi } from 'vitest';
import { BERT4Rec, SASRec, syntheticInteractions } from '../../src';
import { RankItems } from '../../src/kernels/definitions/ranking';
import { checkTensors, own } from '../api/support';
import { describeNative } from '../support/backends';
import { expectClose } from '../support/reference';

describeNative('ranking in one kernel', () => {
  checkTensors('native');

  it.each([
    ['SASRec', SASRec, {}],
    ['SASRec with counts and seen items', SASRec, { blend: true, includeSeen: true }],
    ['BERT4Rec with counts', BERT4Rec, { blend: true }],
  ])('gives the metrics and lists of the sweep for %s', async (_, Kind, recipe) => {
    const data = syntheticInteractions({ users: 150, items: 300 });
    const model = own(new Kind({ items: data.items, dim: 8, layers: 1, maxLength: 12 }));
    await model.fit(data, { epochs: 1, progress: false, ...recipe });
    const { ids } = data.items;
    model.retired = ids.slice(0, 9);
    const histories = [ids.slice(3, 20), [ids[40], ids[40]]];
    const results = async () => ({
      metrics: await model.evaluate(data),
      lists: [
        await model.recommendBatch(histories, { deny: ids.slice(20, 90) }),
        await model.recommendBatch(histories, { allow: ids.slice(5, 25), k: 30 }),
      ].flat(2),
    });
    let fused: Awaited<ReturnType<typeof results>>;
    const { kernelNames } = await tf.profile(async () => {
      fused = await results();
    });
    expect(kernelNames).toContain('RankItems');
    const off = vi.spyOn(RankItems, 'available').mockReturnValue(false);
    const swept = await results().finally(() => off.mockRestore());
    expect(fused.metrics).toEqual(swept.metrics);
    expect(fused.lists.map(({ id }) => id)).toEqual(swept.lists.map(({ id }) => id));
    expectClose(...[fused, swept].map(({ lists }) => lists.map(({ score }) => score)));
  });
});
