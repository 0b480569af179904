/** What newer architectures add to the block, on every path that runs one. test/oracles holds them to Transformers. */
import { describe, expect, it } from 'vitest';
import { CausalLM, loadModel } from '../../src';
import { Decoder } from '../../src/inference/decoder';
import { Pace } from '../../src/inference/pace';
import { checkTensors, cycle, own, temporaryFolder } from '../api/support';
import { read } from '../support/reference';
import { expectWithin, llamaTensors, writeFolder } from './folders';
import { published } from './published';
import { llamaLogits } from './reference';
import { build, ids, small, variants } from './variants';

checkTensors();

describe.each(Object.entries(variants))('a model like %s', (_, options) => {
  it('gives the same logits token by token, in a paced read, and once saved', async () => {
    const [model, out] = [build(options), temporaryFolder()];
    const logits = await read(model.logits(ids));
    const decoder = own(new Decoder(model.network, [0]));
    const states = await decoder.read([ids.slice(0, 20)], {}, new Pace(() => false));
    expectWithin(await read(states), (await read(model.hiddenStates(ids.slice(0, 20)))).slice(-16));
    for (let i = 20; i < 40; i++) expectWithin(await decoder.next([[ids[i]]]), logits.slice(12 * i, 12 * i + 12));
    await model.save(out);
    expect(await read(own(await loadModel(out)).logits(ids))).toEqual(logits);
  });

  it('learns', async () => {
    const model = own(new CausalLM({ ...small, ...options }));
    await model.fit(cycle(60), { length: 14, maxSteps: 30, learningRate: 0.02, warmupSteps: 0, progress: false });
    expect((await model.evaluate(cycle(60))).loss).toBeLessThan(0.5);
  });
});

describe('sliding windows', () => {
  const sizes = {
    hidden_size: 16,
    intermediate_size: 24,
    num_hidden_layers: 1,
    num_attention_heads: 4,
    vocab_size: 12,
  };
  const llama = { ...published.TinyLlama, ...sizes, num_key_value_heads: 2 };

  it("in one layer, Mistral's is the same as a short input", async () => {
    const mistral = { ...llama, model_type: 'mistral', architectures: ['MistralForCausalLM'], sliding_window: 3 };
    const model = own(await loadModel(writeFolder(mistral, llamaTensors(llama))));
    const short = llamaLogits(llama, llamaTensors(llama), ids.slice(-3));
    expectWithin((await read(model.logits(ids))).slice(-12), short.slice(-1));
  });

  it('stay when attention is swapped, unless a list says otherwise', async () => {
    const model = build(variants.Gemma);
    const layers = (choice, from = model) =>
      own(from.withAttention(choice)).config.attention.map((one) => (one.type === 'dense' && one.window) || one.type);
    expect(layers('stem')).toEqual([5, 'stem', 5]);
    expect(layers('dense', own(model.withAttention('stem')))).toEqual([5, 'dense', 5]);
    expect(layers({ type: 'dense', window: 9 })).toEqual([5, 9, 5]);
    expect(layers(['stem', 'dense', 'dense'])).toEqual(['stem', 'dense', 5]);
    expect(() => build(variants.Mistral).withAttention('stem')).toThrow(/every layer has a sliding window of 5/);
  });
});

it.each([
  [/names layer 3, but there are 3/, { slidingWindow: { size: 2, layers: [3] } }],
  [/a divisor for each of a head's 4 pairs/, { rotaryScaling: { type: 'divisors', divisors: [1] } }],
  [/no place for "branchOutputNorm"/, { reversible: true, branchOutputNorm: true }],
])('options that contradict each other are refused: %s', (message, options) => {
  expect(() => new CausalLM({ ...small, ...options })).toThrow(message);
});
