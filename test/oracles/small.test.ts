/** Each architecture against Transformers, on a small random checkpoint that Transformers wrote. */
import { expect, it } from 'vitest';
import { loadModel } from '../../src';
import { blockFormats } from '../../src/data/gguf/blocks';
import { openGguf } from '../../src/data/gguf/file';
import { unpack } from '../../src/data/packed/formats';
import { Decoder } from '../../src/inference/decoder';
import { checkTensors, own } from '../api/support';
import { expectWithin } from '../models/folders';
import { expectClose, read } from '../support/reference';
import { describeOracle, expectSameExport, exportsOf, oracleOfSuite, readFloats } from './python';

// Several times every window and original length below.
const ids = Array.from({ length: 70 }, (_, i) => 5 + ((i * i + 3 * i) % 53));
const encoderLength = 24;

const sizes = { vocab_size: 64, hidden_size: 32, intermediate_size: 48, num_hidden_layers: 3, num_attention_heads: 4 };
const decoder = { ...sizes, num_key_value_heads: 2, head_dim: 16, max_position_embeddings: 128, rms_norm_eps: 1e-6 };
const rope = (rope_type, rest) => ({ rope_parameters: { rope_type, rope_theta: 1000, ...rest } });
const yarn = (rest) => rope('yarn', { factor: 4, original_max_position_embeddings: 32, ...rest });
const llama3 = (length) =>
  rope('llama3', { factor: 8, low_freq_factor: 1, high_freq_factor: 4, original_max_position_embeddings: length });
const windowed = { use_sliding_window: true, sliding_window: 9, max_window_layers: 1 };
const gemma = {
  ...decoder,
  num_hidden_layers: 7,
  sliding_window: 9,
  rope_parameters: {
    full_attention: { rope_type: 'linear', factor: 8, rope_theta: 1000 },
    sliding_attention: { rope_type: 'default', rope_theta: 10000 },
  },
};

const keys = {
  embedding_length: 32,
  feed_forward_length: 48,
  block_count: 3,
  context_length: 128,
  'attention.head_count': 4,
};
// A whole number is stored as one, as some converters do with the base.
const decoderKeys = {
  ...keys,
  'attention.head_count_kv': 2,
  'attention.key_length': 16,
  'attention.layer_norm_rms_epsilon': 1e-6,
  'rope.freq_base': 1000,
};
const gguf = (architecture, rest) => ({ gguf: { architecture, keys: { ...decoderKeys, ...rest } } });
const scaled = (type, factor) => ({ 'rope.scaling.type': type, 'rope.scaling.factor': factor });
const like = (name, config, rest) => ({ class: `${name}ForCausalLM`, config: { ...decoder, ...config }, ...rest });

const causal = {
  llama: like('Llama', { ...rope('default'), attention_bias: true }, gguf('llama')),
  'llama-3': like(
    'Llama',
    { ...llama3(8192), max_position_embeddings: 65536, tie_word_embeddings: true },
    gguf('llama'),
  ),
  'llama-3-other-bands': like('Llama', llama3(32), gguf('llama')),
  'llama-yarn-tuned': like('Llama', yarn({ beta_fast: 4, beta_slow: 0.5, attention_factor: 1.3, truncate: false })),
  'llama-yarn-mscale': like('Llama', yarn({ mscale: 2, mscale_all_dim: 0.5 })),
  mistral: like('Mistral', { sliding_window: 9 }),
  'mistral-unwindowed': like('Mistral', { ...rope('default'), sliding_window: null }, gguf('llama')),
  'qwen2-windowed': like('Qwen2', windowed),
  'qwen2-yarn': like(
    'Qwen2',
    yarn(),
    gguf('qwen2', { ...scaled('yarn', 4), 'rope.scaling.original_context_length': 32 }),
  ),
  qwen3: like('Qwen3', { ...rope('default'), tie_word_embeddings: true }, gguf('qwen3')),
  'qwen3-windowed-yarn': like('Qwen3', { ...windowed, ...yarn() }),
  gemma3: like(
    'Gemma3',
    { ...gemma, query_pre_attn_scalar: 16 },
    gguf('gemma3', { ...scaled('linear', 8), block_count: 7, 'attention.sliding_window': 9 }),
  ),
  'gemma3-with-vision': {
    class: 'Gemma3ForConditionalGeneration',
    config: {
      text_config: { ...gemma, query_pre_attn_scalar: 7 },
      vision_config: { ...sizes, vocab_size: undefined, num_hidden_layers: 1, image_size: 8, patch_size: 4 },
      mm_tokens_per_image: 4,
    },
  },
  starcoder2: like('Starcoder2', { sliding_window: 9, rms_norm_eps: undefined, norm_epsilon: 1e-3 }),
  gpt2: {
    class: 'GPT2LMHeadModel',
    config: { vocab_size: 64, n_embd: 32, n_inner: 48, n_layer: 3, n_head: 4, n_positions: 128 },
    gguf: { architecture: 'gpt2', keys: { ...keys, 'attention.layer_norm_epsilon': 1e-5 } },
  },
};

const bert = { ...sizes, max_position_embeddings: encoderLength };
const roberta = { ...sizes, max_position_embeddings: encoderLength + 2, type_vocab_size: 1 };
const distil = {
  vocab_size: 64,
  dim: 32,
  hidden_dim: 48,
  n_layers: 3,
  n_heads: 4,
  max_position_embeddings: encoderLength,
};
const heads = (name, config) => ({
  [`${name}-bare`]: { class: `${name}Model`, config },
  [`${name}-masked`]: { class: `${name}ForMaskedLM`, config },
  [`${name}-classifier`]: { class: `${name}ForSequenceClassification`, config: { ...config, num_labels: 3 } },
  [`${name}-reranker`]: { class: `${name}ForSequenceClassification`, config: { ...config, num_labels: 1 } },
});
const families = { Bert: bert, Roberta: roberta, XLMRoberta: roberta, DistilBert: distil };
const encoders = Object.assign({}, ...Object.entries(families).map((entry) => heads(...entry)));
encoders['Bert-bare'].gguf = {
  architecture: 'bert',
  keys: { ...keys, context_length: encoderLength, 'attention.layer_norm_epsilon': 1e-12 },
};

encoders['Bert-untied'] = { class: 'BertForMaskedLM', config: { ...bert, tie_word_embeddings: false } };

const embedders = {
  'mean-of-few': { body: 'Bert-bare', pooling: 'mean', normalize: true, length: 10 },
  first: { body: 'Roberta-bare', pooling: 'cls', normalize: true, prompt: 'query' },
  max: { body: 'DistilBert-bare', pooling: 'max' },
  sqrt: { body: 'Bert-bare', pooling: 'mean_sqrt_len_tokens', prompt: 'query', includePrompt: false },
  weighted: { body: 'Bert-bare', pooling: 'weightedmean' },
};

const long = 'this one runs on well past the length of the model';
const texts = ['a cat', long, 'the dog ran'];
const pairs = [
  ['a cat', 'it sat'],
  ['why', long],
  [long, 'so'],
  [long, `and ${long}`],
  [`and ${long}`, long],
];
const formats = Object.keys(blockFormats);

const made = { dim: 32, layers: 2 };
const gated = { ...made, norm: 'rms', activation: 'swiglu', ffnBias: false };
const toExport = {
  ...Object.fromEntries(
    [...Object.keys({ ...causal, ...encoders }), 'first', 'gemma3.gguf'].map((name) => [name, name]),
  ),
  'own-default': made,
  'own-learned': { ...made, positions: 'learned', tieEmbeddings: false },
  'own-llama': gated,
  'own-qwen2': { ...gated, attentionOutputBias: false },
};

describeOracle('small checkpoints', { modules: ['transformers', 'gguf', 'sentence_transformers'] }, () => {
  checkTensors();
  const inputs = { ids, encoderLength, texts, pairs, formats, exports: exportsOf(toExport, ids) };
  const oracle = oracleOfSuite('small.py', { ...inputs, causal, encoders, embedders });
  const load = async (name) => own(await loadModel(oracle.path(name)));
  const files = (cases) =>
    Object.entries(cases).flatMap(([name, { gguf }]) => [[name, name], ...(gguf ? [[`${name}.gguf`, name]] : [])]);

  it.each(Object.keys(toExport))('%s, exported with adapters, computes the same in Transformers', (name) => {
    const result = oracle.output.exports[name];
    expectSameExport(result, 1e-4);
    const original = { ...causal, ...encoders }[name]?.class;
    if (/For(Causal|Masked|Sequence)/.test(original)) expect(result.theirs.architecture).toBe(original);
  });

  it.each(formats)('%s is decoded as the gguf package does', async (format) => {
    const tensors = await (await openGguf(oracle.path('blocks.gguf'))).read((name) => name === format);
    const [{ values }, expected] = [tensors.get(format), readFloats(oracle.path(`${format}.bin`))];
    expect(values).toHaveLength(64 * 512);
    const { packed } = (
      await (
        await openGguf(oracle.path('blocks.gguf'))
      ).read(
        (name) => name === format,
        () => true,
      )
    ).get(format);
    expect(Boolean(packed)).toBe(format.startsWith('Q'));
    // Kept quantised, a K type's scales are rounded to float16, which the largest of these random ones overflow.
    for (let at = 0, kept = packed && unpack(packed); kept && at < values.length; at += 256) {
      const block = values.subarray(at, at + 256);
      if (block.every((value) => Math.abs(value) < 6e4)) expectClose(kept.subarray(at, at + 256), block, 3e-3, format);
    }
    expect(expected.findIndex((value, i) => value !== values[i] && !Object.is(value, values[i]))).toBe(-1);
  });

  it.each(files(causal))('%s gives the same logits, in one pass and token by token', async (file, name) => {
    const [model, expected] = [await load(file), oracle.output[name]];
    expectWithin(await read(model.logits(ids)), expected);
    const stepwise = own(new Decoder(model.network, [0]));
    stepwise.feed([ids.slice(0, 5)]);
    for (let i = 5; i < ids.length; i++) expectWithin(await stepwise.next([[ids[i]]]), expected[i]);
  });

  it.each(files(encoders).filter(([, name]) => name.endsWith('bare')))(
    '%s gives the same states',
    async (file, name) => {
      expectWithin(await read((await load(file)).hiddenStates(ids.slice(0, encoderLength))), oracle.output[name]);
    },
  );

  it.each(Object.keys(families))('%s fills masks, classifies texts and pairs, and scores pairs alike', async (name) => {
    const masked = await load(`${name}-masked`);
    const mask = masked.tokenizer.decode([masked.tokenizer.special.mask], { special: true });
    const [best] = await masked.fillMask(`some words${mask}`, { k: 20 });
    expectWithin(
      best.map(({ probability }) => probability),
      best.map(({ id }) => oracle.output[`${name}-masked`][id]),
      1e-5,
    );
    const classes = await (await load(`${name}-classifier`)).classifyBatch([...texts, ...pairs]);
    expectWithin(
      classes.flatMap(({ probabilities }) => probabilities),
      oracle.output[`${name}-classifier`],
      1e-5,
    );
    expectWithin(await (await load(`${name}-reranker`)).score(pairs), oracle.output[`${name}-reranker`], 1e-5);
  });

  it.each([...Object.keys(embedders), 'qwen3-embedder'])(
    'the embedder %s matches sentence-transformers',
    async (name) => {
      const vectors = await (await load(name)).embed(texts);
      expectWithin(
        vectors.flatMap((vector) => [...vector]),
        oracle.output[name],
      );
    },
  );
});
