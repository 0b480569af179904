/** The methods that turn or project keys themselves, on models with head norms, scaled scores and two rotary bases. */
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { Decoder } from '../../src/inference/decoder';
import { Scan } from '../../src/inference/ilre/scan';
import { checkTensors, own } from '../api/support';
import { expectWithin } from '../models/folders';
import { build, ids, variants } from '../models/variants';
import { read } from '../support/reference';

checkTensors();

const greedy = { maxTokens: 16, stopTokens: [] };

describe.each(Object.entries(variants))('on a model like %s', (_, options) => {
  it("ilre's keys are those of a dense pass", async () => {
    const { network } = build(options);
    const dense = own(new Decoder(network, [0]));
    dense.feed([ids]);
    for (const layer of [1, 2]) {
      const scan = own(new Scan(network, ids.length, { layer, sinks: 2, window: 64, chunkSize: 64, dualChunk: false }));
      await scan.read(ids);
      const stored = tf.tidy(() => tf.slice(dense.cache.slots.get(layer).view().k, 0, [1, 2, ids.length, 8]));
      expectWithin(await scan.keys[0].data(), await read(stored));
    }
  });

  it('star with one block is dense', async () => {
    const model = build(options);
    const sampled = { ...greedy, temperature: 1, seed: 1 };
    const context = { type: 'star', blockSize: 64, queryLength: 8 };
    expect((await model.generate(ids, { ...sampled, context })).ids).toEqual((await model.generate(ids, sampled)).ids);
  });
});

it('ltri refuses sliding windows', async () => {
  await expect(build(variants.Gemma).generate(ids, { context: 'ltri' })).rejects.toThrow(/sliding-window layers/);
});
