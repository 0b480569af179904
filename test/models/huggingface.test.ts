import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { BERTClassifier, loadModel, Tokenizer } from '../../src';
import { checkTensors, cycle, own, temporaryFolder, weightsOf } from '../api/support';
import { describeWithData } from '../support/data';
import { read } from '../support/reference';
import { bertTensors, expectWithin, llamaTensors, readJsonFile, readTensors, writeFolder } from './folders';
import { published } from './published';
import { bertOutputs, llamaLogits, softmax } from './reference';

checkTensors();

const load = async (...args) => own(await loadModel(...args));

const sizes = { hidden_size: 16, intermediate_size: 24, num_hidden_layers: 2, num_attention_heads: 4, vocab_size: 12 };
const llama = { ...published.TinyLlama, ...sizes, num_key_value_heads: 2 };
const qwen = { ...published['Qwen2.5-0.5B'], ...sizes };
const bert = { ...published['bert-base-uncased'], ...sizes, max_position_embeddings: 24 };
const ids = Array.from({ length: 20 }, (_, i) => (i * i + 3 * i) % 11);

describeWithData('hf-tiny-gpt2', ['hf-tiny-gpt2'], (source) => {
  it.each(['as saved today', 'as first published'])('gives the recorded logits, %s', async (layout) => {
    const golden = readJsonFile(source, 'gpt2_tiny_golden.json');
    let tensors = readTensors(source);
    if (layout === 'as first published') {
      tensors = Object.fromEntries(Object.entries(tensors).map(([name, x]) => [name.replace('transformer.', ''), x]));
      tensors['h.0.attn.bias'] = { shape: [1, 1, 2, 2], values: Float32Array.of(1, 0, 1, 1) };
    }
    const model = await load(writeFolder({ ...golden.config, model_type: 'gpt2' }, tensors));
    expectWithin(await read(model.logits(golden.input_ids)), golden.logits);
    expectWithin(await read(model.hiddenStates(golden.input_ids)), golden.hidden_after_lnf);
  });
});

describeWithData('hf-llama-story-656k', ['hf-llama-story-656k'], (folder) => {
  it('matches float64, and decodes greedily as that does', async () => {
    const model = await load(folder);
    const prompt = model.tokenizer.encode('Once upon a time, a little dog');
    const result = await model.generate('Once upon a time, a little dog', { maxTokens: 24 });
    const all = [...prompt, ...result.ids];
    const expected = llamaLogits(readJsonFile(folder, 'config.json'), readTensors(folder), all);
    expectWithin(await read(model.logits(all)), expected);
    expect(result.ids).toEqual(expected.slice(prompt.length - 1, -1).map((row) => row.indexOf(Math.max(...row))));
    expect(model.tokenizer.decode(prompt) + result.text).toBe(model.tokenizer.decode(all));
    expect([prompt[0], model.stopTokens, result.ids.length]).toEqual([1, [2], 24]);
  });
});

describeWithData('hf-tiny-bert', ['hf-tiny-bert'], (folder) => {
  it('matches float64', async () => {
    const [model, text] = [await load(folder), 'the quick brown fox jumps over the lazy dog'];
    const config = readJsonFile(folder, 'config.json');
    const { hidden } = bertOutputs(config, readTensors(folder), model.tokenizer.encode(text));
    expectWithin(await read(model.hiddenStates(text)), hidden);
  });
});

describe('generated folders', () => {
  // With these the four pairs of a head fall in all three of Llama 3's bands.
  const llama3 = { ...published['Llama-3.2-1B'].rope_scaling, factor: 8, original_max_position_embeddings: 32 };

  it.each([
    ['an untied Llama', llama],
    ['a tied Llama with wide heads', { ...llama, tie_word_embeddings: true, head_dim: 6 }],
    ['a Llama with biases', { ...llama, attention_bias: true, mlp_bias: true, num_key_value_heads: undefined }],
    ['llama3 scaling', { ...llama, head_dim: 8, rope_theta: 100, rope_scaling: llama3 }],
    ['rope_parameters', { ...llama, head_dim: 8, rope_theta: null, rope_parameters: { ...llama3, rope_theta: 100 } }],
    ['linear scaling', { ...llama, rope_scaling: { type: 'linear', factor: 4 } }],
    ['Qwen2', qwen],
    ['F16', llama, { dtype: 'F16' }],
    ['BF16 in shards', qwen, { dtype: 'BF16', shards: 3 }],
  ])('%s matches float64', async (_, config, layout = {}) => {
    const tensors = llamaTensors(config);
    const model = await load(writeFolder(config, tensors, layout));
    expectWithin(await read(model.logits(ids)), llamaLogits(config, tensors, ids));
  });

  it.each([true, false])("BERT's masked-token head matches float64, tied: %s", async (tied) => {
    const [config, tokenizer] = [
      { ...bert, tie_word_embeddings: tied },
      Tokenizer.characters('abcdefgh', { special: 'masked' }),
    ];
    const tensors = bertTensors(config);
    // The first release named a norm's gain and bias differently, and many files hold a buffer of positions.
    const old = (name) => name.replace('Norm.weight', 'Norm.gamma').replace('Norm.bias', 'Norm.beta');
    const stored = Object.fromEntries(Object.entries(tensors).map(([name, tensor]) => [old(name), tensor]));
    stored['bert.embeddings.position_ids'] = { dtype: 'I64', shape: [1, 1], values: new Float32Array(2) };
    const model = await load(
      writeFolder(config, stored, { files: { 'tokenizer.json': tokenizer.toJSON().tokenizer } }),
    );
    const logits = bertOutputs(config, tensors, tokenizer.encode('ab[MASK]h[MASK]')).tokenLogits();
    const candidates = await model.fillMask('ab[MASK]h[MASK]', { k: 12 });
    expectWithin(
      candidates.flatMap((list) => list.toSorted((a, b) => a.id - b.id).map(({ probability }) => probability)),
      [logits[3], logits[5]].map(softmax),
      1e-5,
    );
  });

  it("BERT's classification head matches float64, in a batch", async () => {
    const config = { ...bert, architectures: ['BertForSequenceClassification'], id2label: { 0: 'x', 1: 'y', 2: 'z' } };
    const [tensors, inputs] = [bertTensors(config), [ids.slice(5, 9), ids]];
    const results = await (await load(writeFolder(config, tensors))).classifyBatch(inputs);
    const expected = inputs.map((input) => softmax(bertOutputs(config, tensors, input).classLogits()));
    expectWithin(
      results.flatMap(({ probabilities }) => probabilities),
      expected,
      1e-5,
    );
    expect(results[0].label).toBe('xyz'[expected[0].indexOf(Math.max(...expected[0]))]);
  });
});

describe('a loaded model', () => {
  it('can be fine-tuned, saved and loaded again, but not saved over its source', async () => {
    const [source, out] = [writeFolder(qwen, llamaTensors(qwen), { dtype: 'BF16' }), temporaryFolder()];
    const model = await load(source);
    const before = await model.evaluate(cycle(60));
    await model.fit(cycle(60), { length: 10, maxSteps: 20, learningRate: 0.01, warmupSteps: 0, out });
    const after = await (await load(out)).evaluate(cycle(60));
    expect(after).toEqual(await model.evaluate(cycle(60)));
    expect(after.loss).toBeLessThan(before.loss / 2);
    await expect(model.save(source)).rejects.toThrow(/Choose another folder/);
  });

  it('keeps its projections under other attention, and the two train apart', async () => {
    const wide = { ...llama, hidden_size: 32, num_hidden_layers: 1 };
    const [folder, attention] = [writeFolder(wide, llamaTensors(wide)), { type: 'dense', window: 3 }];
    const model = await load(folder);
    const [swapped, weights] = [own(model.withAttention(attention)), weightsOf(model)];
    expect(weightsOf(swapped)).toEqual(weights);
    const logits = await read((await load(folder, { attention })).logits(ids));
    expect(await read(swapped.logits(ids))).toEqual(logits);
    // In one layer of rotary attention, a window is the same as a short input.
    expectWithin(logits.slice(-12), llamaLogits(wide, llamaTensors(wide), ids.slice(-3)).slice(-1));
    await swapped.fit(ids, { maxSteps: 2 });
    const [again, trained] = [own(swapped.withAttention('dense')), weightsOf(swapped)];
    await swapped.fit(ids, { maxSteps: 2 });
    expect([weightsOf(model), weightsOf(again)]).toEqual([weights, trained]);
    expect(trained).not.toEqual(weights);
  });

  it('becomes a classifier with the same encoder', async () => {
    const model = await load(writeFolder(bert, bertTensors(bert)));
    const classifier = own(BERTClassifier.from(model, { labels: ['a', 'b'] }));
    expect(await read(classifier.hiddenStates(ids))).toEqual(await read(model.hiddenStates(ids)));
    expect(() => BERTClassifier.from(model, { labels: ['a', 'b'], maxLength: 8 })).toThrow(/shape of "positions"/);
  });

  it('takes its stop tokens and special tokens from the files beside it', async () => {
    const files = {
      'generation_config.json': { eos_token_id: [3, 4] },
      'tokenizer.json': Tokenizer.characters('abc').toJSON().tokenizer,
      'special_tokens_map.json': { bos_token: 'b' },
    };
    const model = await load(writeFolder(llama, llamaTensors(llama), { files }));
    expect([model.stopTokens, model.tokenizer.special.bos]).toEqual([[3, 4], 1]);
  });
});

describeWithData('a real tokenizer', ['tokenizers/llama2.tokenizer.json'], (path) => {
  it.each([
    ['larger than', 32000, 1],
    ['equal to', 32000, 0],
    ['smaller than', 64000, 0],
  ])('may be %s the vocabulary', async (_, size, added) => {
    const config = { ...llama, hidden_size: 8, num_hidden_layers: 1, vocab_size: size, tie_word_embeddings: true };
    const json = readJsonFile(path);
    if (added) json.added_tokens.push({ ...json.added_tokens[0], id: 32000, content: '[PAD]', normalized: false });
    const model = await load(writeFolder(config, llamaTensors(config), { files: { 'tokenizer.json': json } }));
    const options = { maxTokens: 8, temperature: 5, seed: 1, stopTokens: [] };
    const results = await model.generateBatch(['Hello', 'Hello there'], options);
    expect(Math.max(...results.flatMap((result) => result.ids))).toBeLessThan(32000);
    if (!added) return;
    await expect(model.generate('a [PAD]')).rejects.toThrow(/"\[PAD\]".* only 32000 tokens/);
    const out = temporaryFolder();
    await model.save(out);
    expect(await (await load(out)).generate('Hello', options)).toEqual(results[0]);
  });
});

describe('refusals', () => {
  it.each(Object.keys(published))('do not include the config of %s', async (name) => {
    // The weights are looked at only once the config has been translated and the model's options checked.
    await expect(loadModel(writeFolder(published[name], {}))).rejects.toThrow(/weights in .* lack "tokens"/);
  });

  it.each([
    [/"model_type" is "mixtral"/, { ...llama, model_type: 'mixtral' }],
    [/"architectures" is \["LlamaForQuestionAnswering"\]/, { ...llama, architectures: ['LlamaForQuestionAnswering'] }],
    [/"rope_type" is "longrope"/, { ...llama, rope_scaling: { rope_type: 'longrope', factor: 2 } }],
    [/"type" is "dynamic"/, { ...llama, rope_scaling: { type: 'dynamic', factor: 2 } }],
    [/"hidden_act" is "gelu"/, { ...llama, hidden_act: 'gelu' }],
    [/"hidden_size" is undefined/, { ...llama, hidden_size: undefined }],
    [/does not know: \["quantization_config"\]/, { ...llama, quantization_config: { bits: 4 } }],
    [/"final_logit_softcapping" is 30/, { ...published['gemma-3-1b-it'], final_logit_softcapping: 30 }],
    [/"layer_types"/, { ...qwen, layer_types: ['full_attention', 'sliding_attention'] }],
    [/"scale_attn_by_inverse_layer_idx"/, { ...published.gpt2, scale_attn_by_inverse_layer_idx: true }],
    [/"position_embedding_type"/, { ...bert, position_embedding_type: 'relative_key' }],
    [/"is_decoder" is true/, { ...bert, is_decoder: true }],
    [/Only safetensors weights/, llama],
  ])('name the cause: %s', (message, config) => expect(loadModel(writeFolder(config))).rejects.toThrow(message));

  it('give way to `ignore`', async () => {
    const folder = writeFolder({ ...llama, trained_by: 'me' }, llamaTensors(llama));
    await expect(loadModel(folder)).rejects.toThrow('ignore: ["trained_by"]');
    expect((await load(folder, { ignore: ['trained_by'] })).kind).toBe('CausalLM');
  });

  it('cover weights that are missing, spare or elsewhere', async () => {
    const { 'lm_head.weight': head, ...body } = llamaTensors(llama);
    await expect(loadModel(writeFolder(llama, body))).rejects.toThrow(/lack "output.weight"/);
    const spare = { ...body, 'lm_head.weight': head, 'model.layers.0.self_attn.q_norm.weight': head };
    await expect(loadModel(writeFolder(llama, spare))).rejects.toThrow(/include ".*queryNorm.weight"/);
    const files = { 'model.safetensors.index.json': { weight_map: { x: '../model.safetensors' } } };
    await expect(loadModel(writeFolder(llama, body, { files }))).rejects.toThrow(/in the same folder/);
  });
});

it('says what to do with the name of a model, and with its folder in the cache', async () => {
  await expect(loadModel('nobody/no-model')).rejects.toThrow(/does not exist.*hf download nobody\/no-model/);
  const folder = temporaryFolder();
  mkdirSync(join(folder, 'snapshots', 'abc'), { recursive: true });
  await expect(loadModel(folder)).rejects.toThrow(join(folder, 'snapshots', 'abc'));
});
