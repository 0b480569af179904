/** Exports are read back by our own importer here, and by Transformers in test/oracles. */
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { BERT, BERTClassifier, CausalLM, EncoderDecoder, exportModel, loadModel, SASRec, Tokenizer } from '../../src';
import { chatModel } from '../api/chat-support';
import { checkTensors, cycle, own, temporaryFolder, weightsOf } from '../api/support';
import { read } from '../support/reference';
import { expectWithin, readJsonFile } from './folders';
import { build, ids, small, variants } from './variants';

checkTensors();

const llama = { activation: 'swiglu', attentionBias: false, ffnBias: false };
const gemma = { ...llama, ...variants.Gemma, attentionScale: 0.5, scaleEmbeddings: true };

async function roundTrip(model) {
  const folder = temporaryFolder();
  const { architecture } = await exportModel(model, folder);
  return { architecture, folder, back: own(await loadModel(folder)) };
}

it.each([
  ['LlamaForCausalLM', { ...llama, tieEmbeddings: false, rotaryScaling: variants.YaRN.rotaryScaling }],
  ['MistralForCausalLM', { ...llama, attention: { type: 'dense', window: 5 } }],
  [
    'Qwen2ForCausalLM',
    { ...llama, attentionBias: true, attentionOutputBias: false, slidingWindow: { size: 5, layers: [1] } },
  ],
  ['Qwen3ForCausalLM', { ...llama, queryKeyNorm: true }],
  ['Gemma3ForCausalLM', gemma],
  ['Starcoder2ForCausalLM', { norm: 'layer' }],
  ['GPT2LMHeadModel', { norm: 'layer', positions: 'learned', keyHeads: 4, headDim: 4 }],
])('a model of ours becomes a %s, with its adapters merged', async (name, options) => {
  const model = own(build(options).withLoRA({ rank: 2 }));
  await model.fit(cycle(20), { maxSteps: 1, learningRate: 0.05 });
  const before = weightsOf(model);
  const { architecture, back } = await roundTrip(model);
  expect(architecture).toBe(name);
  expectWithin(await read(back.logits(ids)), await read(model.logits(ids)));
  expect(weightsOf(model)).toEqual(before);
});

it('keeps the tokenizer, the chat template and the way of generating', async () => {
  const chatDefaults = { temperature: 0.7, topP: 0.9, repetitionPenalty: 1.1, maxTokens: 5 };
  const model = chatModel({ chatDefaults, stopTokens: [1, 2] });
  const { back, folder } = await roundTrip(model);
  expect(back).toMatchObject({ chatDefaults, stopTokens: [1, 2] });
  expect(back.chatDefaults.topK).toBeUndefined();
  const messages = [{ role: 'user', content: 'hi' }];
  expect(back.tokenizer.encodeChat(messages)).toEqual(model.tokenizer.encodeChat(messages));
  expect(readJsonFile(folder, 'generation_config.json')).toMatchObject({ do_sample: true, eos_token_id: [1, 2] });
});

it("keeps an encoder's weights, and how it embeds and scores", async () => {
  const tokenizer = Tokenizer.characters('abc', { special: 'masked' });
  const body = { dim: 8, heads: 2, layers: 1, positions: 'learned', normPlacement: 'post', segments: true, tokenizer };
  const embedding = {
    pooling: 'first',
    normalize: true,
    maxLength: 9,
    prompts: { query: 'c' },
    defaultPrompt: 'query',
  };
  const encoder = own(new BERT({ ...body, embedding, tieEmbeddings: false }));
  const reranker = own(new BERTClassifier({ ...body, labels: ['score'], score: 'logit', pooling: 'first' }));
  const [first, second] = [(await roundTrip(encoder)).back, (await roundTrip(reranker)).back];
  expect([first, second].map(weightsOf)).toEqual([encoder, reranker].map(weightsOf));
  expect(first.embedding).toMatchObject(embedding);
  expect(await second.score([['a', 'bc']])).toEqual(await reranker.score([['a', 'bc']]));
});

it.each([
  [/no stem attention.*withAttention\('dense'\)/, () => new CausalLM({ ...small, attention: 'stem' })],
  [
    /nearest, llama, would have reversible false in place of true\./,
    () => new CausalLM({ ...small, ...llama, reversible: true }),
  ],
  [/would have attentionScale/, () => new CausalLM({ ...small, ...gemma, attentionScale: 0.6 })],
  [
    /would have rotaryScaling/,
    () => new CausalLM({ ...small, ...llama, rotaryScaling: { type: 'divisors', divisors: [1, 2, 3, 4] } }),
  ],
  [/positions "learned" in place of "rotary"/, () => new BERT({ vocabularySize: 9, dim: 8, maskToken: 0 })],
  [/but got a EncoderDecoder/, () => new EncoderDecoder({ vocabularySize: 9, dim: 8, endToken: 1 })],
  [/train it with pooling 'first'/, () => new BERTClassifier({ vocabularySize: 9, dim: 8, labels: ['a', 'b'] })],
  [/but got a SASRec/, () => new SASRec({ items: ['a', 'b'], dim: 8 })],
])('refuses with %s, and writes nothing', async (message, create) => {
  const folder = temporaryFolder();
  await expect(exportModel(own(create()), folder)).rejects.toThrow(message);
  expect(readdirSync(folder)).toEqual([]);
});

it('replaces nothing', async () => {
  const folder = temporaryFolder();
  writeFileSync(join(folder, 'config.json'), '{}');
  await expect(exportModel(build(llama), folder)).rejects.toThrow(/holds config.json/);
});
