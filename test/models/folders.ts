/** Reads and writes Hugging Face folders without the library's storage code. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { temporaryFolder } from '../api/support';
import { randomValues } from '../support/reference';

/** Gives the largest difference. `expected` may be in rows. */
export function expectWithin(actual, expected, limit = 1e-4) {
  const flat = Array.isArray(expected) ? expected.flat() : expected;
  expect(actual.length).toBe(flat.length);
  const error = flat.reduce((most, value, i) => Math.max(most, Math.abs(value - actual[i])), 0);
  expect(error).toBeLessThan(limit);
  return error;
}

export const readJsonFile = (...path) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** The tensors of a float32 file. */
export function readTensors(folder) {
  const bytes = readFileSync(join(folder, 'model.safetensors'));
  const start = 8 + Number(bytes.readBigUInt64LE());
  const { __metadata__: _, ...header } = JSON.parse(bytes.toString('utf8', 8, start));
  const entries = Object.entries(header).map(([name, { shape, data_offsets: offsets }]) => {
    const { buffer } = Uint8Array.from(bytes.subarray(start + offsets[0], start + offsets[1]));
    return [name, { shape, values: new Float32Array(buffer) }];
  });
  return Object.fromEntries(entries);
}

/** For values that the narrow types hold exactly. */
function encode(values, dtype) {
  const bits = new Uint32Array(values.buffer);
  const half = (word) =>
    word << 1 === 0 ? 0 : ((word >>> 31) << 15) | ((((word >>> 23) & 255) - 112) << 10) | ((word >>> 13) & 1023);
  if (dtype === 'F16') return Buffer.from(Uint16Array.from(bits, half).buffer);
  return Buffer.from((dtype === 'BF16' ? Uint16Array.from(bits, (word) => word >>> 16) : bits).buffer);
}

function safetensors(entries, fallback) {
  const [header, bodies] = [{ __metadata__: { format: 'pt' } }, []];
  let end = 0;
  for (const [name, { shape, values, dtype = fallback }] of entries) {
    const body = encode(values, dtype);
    header[name] = { dtype, shape, data_offsets: [end, end + body.length] };
    end += body.length;
    bodies.push(body);
  }
  const json = Buffer.from(JSON.stringify(header));
  return Buffer.concat([Buffer.from(BigUint64Array.of(BigInt(json.length)).buffer), json, ...bodies]);
}

/** @param files Further JSON files, by name. */
export function writeFolder(config, tensors?, { dtype = 'F32', shards = 1, files = {} } = {}) {
  const folder = temporaryFolder();
  const entries = Object.entries(tensors ?? {});
  const shardOf = (i) => (shards > 1 ? `model-${i % shards}.safetensors` : 'model.safetensors');
  for (let shard = 0; tensors && shard < shards; shard++) {
    const some = entries.filter((_, i) => i % shards === shard);
    writeFileSync(join(folder, shardOf(shard)), safetensors(some, dtype));
  }
  const index = { weight_map: Object.fromEntries(entries.map(([name], i) => [name, shardOf(i)])) };
  const all = { 'config.json': config, ...(shards > 1 && { 'model.safetensors.index.json': index }), ...files };
  for (const [name, json] of Object.entries(all)) writeFileSync(join(folder, name), JSON.stringify(json));
  return folder;
}

/** Random multiples of 1/64, which F16 and BF16 hold exactly. */
function draw(shapes) {
  const entries = Object.entries(shapes).map(([name, shape], seed) => {
    const centre = /norm\.weight$/i.test(name) ? 1 : 0;
    const size = shape.reduce((a, b) => a * b);
    return [name, { shape, values: randomValues(size, seed, 0.3).map((x) => centre + Math.round(64 * x) / 64) }];
  });
  return Object.fromEntries(entries);
}

const dense = (name, outputs, inputs, bias = true) => ({
  [`${name}.weight`]: [outputs, inputs],
  ...(bias && { [`${name}.bias`]: [outputs] }),
});

export function llamaTensors(config) {
  const { hidden_size: dim, intermediate_size: wide, vocab_size: size, num_attention_heads: heads } = config;
  const width = config.head_dim ?? dim / heads;
  const keys = width * (config.num_key_value_heads ?? heads);
  const [outputBias, mlpBias] = [config.attention_bias === true, config.mlp_bias === true];
  const bias = outputBias || config.model_type === 'qwen2';
  const shapes = { 'model.embed_tokens.weight': [size, dim], 'model.norm.weight': [dim] };
  if (!config.tie_word_embeddings) shapes['lm_head.weight'] = [size, dim];
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    const at = `model.layers.${layer}`;
    Object.assign(shapes, {
      [`${at}.input_layernorm.weight`]: [dim],
      [`${at}.post_attention_layernorm.weight`]: [dim],
      ...dense(`${at}.self_attn.q_proj`, heads * width, dim, bias),
      ...dense(`${at}.self_attn.k_proj`, keys, dim, bias),
      ...dense(`${at}.self_attn.v_proj`, keys, dim, bias),
      ...dense(`${at}.self_attn.o_proj`, dim, heads * width, outputBias),
      ...dense(`${at}.mlp.gate_proj`, wide, dim, mlpBias),
      ...dense(`${at}.mlp.up_proj`, wide, dim, mlpBias),
      ...dense(`${at}.mlp.down_proj`, dim, wide, mlpBias),
    });
  }
  return draw(shapes);
}

/** With a classifier if the config has labels, and otherwise with the two pre-training heads. */
export function bertTensors(config) {
  const { hidden_size: dim, intermediate_size: wide, vocab_size: size } = config;
  const norm = (at) => ({ [`${at}.LayerNorm.weight`]: [dim], [`${at}.LayerNorm.bias`]: [dim] });
  const shapes = {
    'bert.embeddings.word_embeddings.weight': [size, dim],
    'bert.embeddings.position_embeddings.weight': [config.max_position_embeddings, dim],
    'bert.embeddings.token_type_embeddings.weight': [2, dim],
    ...norm('bert.embeddings'),
    ...dense('bert.pooler.dense', dim, dim),
  };
  for (let layer = 0; layer < config.num_hidden_layers; layer++) {
    const at = `bert.encoder.layer.${layer}`;
    for (const part of ['self.query', 'self.key', 'self.value', 'output.dense'])
      Object.assign(shapes, dense(`${at}.attention.${part}`, dim, dim));
    Object.assign(shapes, dense(`${at}.intermediate.dense`, wide, dim), dense(`${at}.output.dense`, dim, wide));
    Object.assign(shapes, norm(`${at}.attention.output`), norm(`${at}.output`));
  }
  if (config.id2label) return draw({ ...shapes, ...dense('classifier', Object.keys(config.id2label).length, dim) });
  return draw({
    ...shapes,
    ...dense('cls.predictions.transform.dense', dim, dim),
    ...norm('cls.predictions.transform'),
    ...dense('cls.seq_relationship', 2, dim),
    'cls.predictions.bias': [size],
    ...(config.tie_word_embeddings === false && { 'cls.predictions.decoder.weight': [size, dim] }),
  });
}

export function gpt2Tensors({ n_embd: dim, n_layer: layers, n_positions: length, vocab_size: size }) {
  const norm = (at) => ({ [`${at}.weight`]: [dim], [`${at}.bias`]: [dim] });
  const stored = (at, inputs, outputs) => ({ [`${at}.weight`]: [inputs, outputs], [`${at}.bias`]: [outputs] });
  const shapes = { 'wte.weight': [size, dim], 'wpe.weight': [length, dim], ...norm('ln_f') };
  for (let layer = 0; layer < layers; layer++) {
    const at = `h.${layer}`;
    Object.assign(
      shapes,
      norm(`${at}.ln_1`),
      stored(`${at}.attn.c_attn`, dim, 3 * dim),
      stored(`${at}.attn.c_proj`, dim, dim),
    );
    Object.assign(
      shapes,
      norm(`${at}.ln_2`),
      stored(`${at}.mlp.c_fc`, dim, 4 * dim),
      stored(`${at}.mlp.c_proj`, 4 * dim, dim),
    );
  }
  return draw(shapes);
}
