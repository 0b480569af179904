import { dirname } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { loadModel, loadTokenizer, Tokenizer } from '../../src';
import { openGguf } from '../../src/data/gguf/file';
import { Random } from '../../src/data/random';
import { checkTensors, own, temporaryFolder } from '../api/support';
import { read } from '../support/reference';
import { expectWithin, llamaTensors } from './folders';
import { ggufBytes, prefixed, writeBytes, writeGguf } from './gguf-files';
import { llamaLogits } from './reference';

checkTensors();

const config = {
  hidden_size: 32,
  intermediate_size: 32,
  num_hidden_layers: 1,
  num_attention_heads: 4,
  num_key_value_heads: 2,
  vocab_size: 12,
  rms_norm_eps: 1e-5,
  rope_theta: 100,
};
const original = llamaTensors(config);
const names = {
  'model.embed_tokens': 'token_embd',
  'model.norm': 'output_norm',
  lm_head: 'output',
  'model.layers': 'blk',
  input_layernorm: 'attn_norm',
  post_attention_layernorm: 'ffn_norm',
  'self_attn.o_proj': 'attn_output',
  'self_attn.': 'attn_',
  'mlp.': 'ffn_',
  _proj: '',
};
/** Rows 0 … 7 of each head are stored in the order 0, 4, 1, 5, … */
const interleaved = (values) =>
  values.map((_, i) => values[i - (i % 256) + 32 * [0, 4, 1, 5, 2, 6, 3, 7][(i >> 5) % 8] + (i % 32)]);
const tensors = Object.fromEntries(
  Object.entries(original).map(([name, { shape, values }]) => [
    Object.entries(names).reduce((changed, pair) => changed.replace(...pair), name),
    { shape, values: /[qk]_proj/.test(name) ? interleaved(values) : values },
  ]),
);

const tokens = ['<unk>', '<s>', '</s>', '<|im_end|>', '▁', 'a', 'b', 'ab', '▁a', '\ufeffa', '\ufeff', '[PAD11]'];
const keys = {
  'general.architecture': 'llama',
  ...prefixed('llama', {
    embedding_length: 32,
    feed_forward_length: 32,
    block_count: 1,
    context_length: 64,
    'attention.head_count': 4,
    'attention.head_count_kv': 2,
    'attention.layer_norm_rms_epsilon': 1e-5,
    'rope.freq_base': 100,
  }),
  ...prefixed('tokenizer.ggml', {
    model: 'llama',
    tokens,
    token_type: [2, 3, 3, 3, 1, 1, 1, 1, 1, 1, 1, 5],
    scores: [0, 0, 0, 0, -9, -9, -9, -1, -2, -3, -9, 0],
    bos_token_id: 1,
    eos_token_id: 2,
    padding_token_id: -1,
  }),
  'tokenizer.chat_template': '{{ bos_token }}{% for m in messages %}{{ m.content }}<|im_end|>{% endfor %}',
};
const ids = [1, 4, 7, 8, 5, 6, 3, 9, 2, 10];
const expected = llamaLogits(config, original, ids);
const load = async (path) => own(await loadModel(path));

describe('a GGUF file', () => {
  it('gives the logits of the weights that it was made from, and keeps everything when saved', async () => {
    const sampling = prefixed('general.sampling', { temp: 0.7, top_k: 20, penalty_repeat: 1.1 });
    const [model, out] = [await load(writeGguf({ ...keys, ...sampling }, tensors)), temporaryFolder()];
    await model.save(out);
    for (const one of [model, await load(out)]) {
      expectWithin(await read(one.logits(ids)), expected);
      expect(one.stopTokens).toEqual([2, 3]);
      expect(one.chatDefaults).toEqual({ temperature: 0.7, topK: 20, repetitionPenalty: 1.1 });
      expect(one.tokenizer.encodeChat([{ role: 'user', content: 'a' }])).toEqual([1, 8, 3]);
    }
  });

  it('is found in its folder, under any name, and in parts', async () => {
    const [entries, folder] = [Object.entries(tensors), temporaryFolder()];
    writeBytes(ggufBytes({ ...keys, 'split.count': 2 }, entries.slice(0, 4)), 'm-00001-of-00002.gguf', folder);
    await expect(loadModel(folder)).rejects.toThrow(/m-00002-of-00002.gguf does not exist/);
    const second = writeBytes(ggufBytes({}, entries.slice(4)), 'm-00002-of-00002.gguf', folder);
    for (const path of [folder, second, writeBytes(ggufBytes(keys, tensors), 'sha256-1234')])
      expectWithin(await read((await load(path)).logits(ids)), expected);
    const other = writeBytes(ggufBytes(keys, tensors), 'other.gguf', folder);
    await expect(loadModel(dirname(other))).rejects.toThrow(/several models.*other.gguf/);
  });

  it("applies Llama 3's stored frequencies", async () => {
    const divisors = { shape: [4], values: Float32Array.of(4, 4, 4, 4) };
    const model = await load(writeGguf(keys, { ...tensors, 'rope_freqs.weight': divisors }));
    const linear = { ...config, rope_scaling: { type: 'linear', factor: 4 } };
    expectWithin(await read(model.logits(ids)), llamaLogits(linear, original, ids));
  });

  it('decodes blocks, also across the pieces in which a large tensor is read', async () => {
    const blocks = 40_000;
    // A scale of 0.5, then 32 signed bytes.
    const values = Int8Array.from({ length: 34 * blocks }, (_, i) => [0, 0x38][i % 34] ?? (i % 251) - 125);
    // A scale of 2 and an offset of -1, then nibbles.
    const nibbles = Uint8Array.of(0, 0x40, 0, 0xbc, ...Array.from({ length: 16 }, (_, i) => i | ((15 - i) << 4)));
    const stored = { a: { shape: [blocks, 32], type: 8, values }, b: { shape: [32], type: 3, values: nibbles } };
    const decoded = await (await openGguf(writeGguf({}, stored))).read(() => true);
    expect(decoded.get('a').values.every((value, i) => value === values[34 * (i >> 5) + 2 + (i % 32)] / 2)).toBe(true);
    expect([...decoded.get('b').values]).toEqual(Array.from({ length: 32 }, (_, i) => 2 * Math.min(i, 31 - i) - 1));
  });
});

describe("a GGUF file's vocabulary", () => {
  it("merges by SentencePiece's scores, and keeps a token that starts with U+FEFF apart", async () => {
    const tokenizer = await loadTokenizer(writeGguf(keys));
    expect(tokenizer.encode('ab a\ufeffaa')).toEqual([1, 4, 7, 8, 9, 5]);
    expect([tokenizer.decode([1, 4, 7, 8, 9, 5]), tokenizer.size]).toEqual(['ab a\ufeffaa', 11]);
  });

  it.each([
    ['gpt-2', 'HiThere| 1234'],
    ['smollm', 'HiThere| |1|2|3|4'],
    ['llama-bpe', 'HiThere| |123|4'],
    ['qwen2', 'HiThere| |1|2|3|4'],
    ['tekken', 'Hi|There| |1|2|3|4'],
  ])('cuts words as %s does', async (pre, words) => {
    const parts = ['HiThere 1234', 'HiThere', '123', 'Hi', 'There', ' 1234'].flatMap((word) => new Array(9).fill(word));
    const { model } = Tokenizer.train(parts, { vocabularySize: 300 }).toJSON().tokenizer;
    const merges = model.merges.map((merge) => [merge].flat().join(' '));
    const list = Object.keys(model.vocab).sort((a, b) => model.vocab[a] - model.vocab[b]);
    const tokenizer = await loadTokenizer(
      writeGguf(prefixed('tokenizer.ggml', { model: 'gpt2', pre, tokens: list, merges })),
    );
    expect(
      tokenizer
        .encode('HiThere 1234')
        .map((id) => tokenizer.decode([id]))
        .join('|'),
    ).toBe(words);
  });

  it("restores BERT's word pieces", async () => {
    const pieces = { model: 'bert', tokens: ['[UNK]', '[CLS]', '[SEP]', '▁play', 'ing', '▁!'] };
    const tokenizer = await loadTokenizer(writeGguf(prefixed('tokenizer.ggml', pieces)));
    expect(tokenizer.encode('Playing! ing')).toEqual([1, 3, 4, 5, 0, 2]);
  });

  it('may be of an unknown kind, and the weights still load', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const model = await load(
      writeGguf({ ...keys, ...prefixed('tokenizer.ggml', { model: 'gpt2', pre: 'new' }) }, tensors),
    );
    expect(warn.mock.calls.join()).toMatch(/pre-tokenizer "new" is not supported/);
    expectWithin(await read(model.logits(ids)), expected);
    await expect(model.generate('a')).rejects.toThrow(/no tokenizer.*pre-tokenizer "new"/);
  });
});

describe('a faulty GGUF file', () => {
  const whole = ggufBytes(keys, tensors);
  const patched = (at, value) => {
    const bytes = Buffer.from(whole);
    bytes.writeBigUInt64LE(BigInt(value), at);
    return bytes;
  };
  const endOf = (key) => whole.indexOf(key) + key.length;
  const withKeys = (changes) => ggufBytes({ ...keys, ...changes }, tensors);
  const withOutput = (changes) =>
    ggufBytes(keys, { ...tensors, 'output.weight': { ...tensors['output.weight'], ...changes } });

  it.each([
    [/not a GGUF file/, Buffer.alloc(0)],
    [/Git LFS pointer/, Buffer.from('version https://git-lfs.github.com/spec/v1\n')],
    [/GGUF version 9/, patched(4, 9)],
    [/big-endian/, patched(4, 3 << 24)],
    [/claims 9000000 tensors/, patched(8, 9e6)],
    [/claims 1152921504606847000 keys/, patched(16, 2 ** 60)],
    [/"tokenizer.ggml.tokens" claims 1099511627776 items/, patched(endOf('ggml.tokens') + 8, 2 ** 40)],
    [/"tokenizer.ggml.scores" runs past the end/, patched(endOf('ggml.scores') + 8, 999_999)],
    [/"general.architecture" runs past the end/, patched(endOf('architecture') + 4, 9e6)],
    [/cut short: it has \d+ bytes, but ".*" ends at/, whole.subarray(0, -1)],
    [/its last tensor ends at/, Buffer.concat([whole, whole])],
    [/"output.weight" has the type IQ4_XS/, withOutput({ type: 23 })],
    [/has the type number 999/, withOutput({ type: 999 })],
    [/not whole blocks of Q4_K/, withOutput({ type: 12 })],
    [/does not start where/, withOutput({ type: 1 })],
    [/does not start where/, withOutput({ offset: 0 })],
    [/"output.weight" ends at \d{12}/, withOutput({ shape: [2 ** 31, 32] })],
    [/"output.weight" has the shape \[32,12\]/, withOutput({ shape: [32, 12] })],
    [/holds "token_embd.weight" twice/, ggufBytes(keys, [...Object.entries(tensors), Object.entries(tensors)[0]])],
    [/"general.architecture" is "mamba"/, withKeys({ 'general.architecture': 'mamba' })],
    [/"llama.expert_count" is 8/, withKeys({ 'llama.expert_count': 8 })],
    [/"llama.rope.dimension_count" is 4/, withKeys({ 'llama.rope.dimension_count': 4 })],
    [/"llama.rope.scaling.type" is "longrope"/, withKeys({ 'llama.rope.scaling.type': 'longrope' })],
    [/"llama.block_count" is undefined/, withKeys({ 'llama.block_count': undefined })],
    [/lack "blocks.1/, withKeys({ 'llama.block_count': 1000 })],
    [/calls for \[1000000,32\]/, withKeys({ 'llama.feed_forward_length': 1e6 })],
    [/has 2 items for 12 tokens/, withKeys({ 'tokenizer.ggml.scores': [0, 0] })],
    [/its eos token is 12/, withKeys({ 'tokenizer.ggml.eos_token_id': 12 })],
    [/in 3 parts/, withKeys({ 'split.count': 3 })],
  ])('is refused: %s', (message, bytes) => expect(loadModel(writeBytes(bytes))).rejects.toThrow(message));

  it('is refused by its name wherever it is cut, and loads or is refused whichever byte of its header changes', async () => {
    const [folder, random, header] = [temporaryFolder(), new Random(1), whole.lastIndexOf('.weight') + 40];
    for (let length = 0; length < whole.length; length += length < header ? 23 : 2999)
      await expect(loadModel(writeBytes(whole.subarray(0, length), 'm.gguf', folder))).rejects.toThrow(/m\.gguf/);
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    for (let round = 0; round < 150 * Number(process.env.LONGSPAN_FUZZ ?? 1); round++) {
      const bytes = Buffer.from(whole);
      bytes[Math.floor(random.uniform() * header)] ^= 1 << Math.floor(random.uniform() * 8);
      await loadModel(writeBytes(bytes, 'm.gguf', folder)).then(
        (model) => model.dispose(),
        (error) => expect(error.message).toMatch(/m\.gguf|^Tokenizer/),
      );
    }
  });
});
