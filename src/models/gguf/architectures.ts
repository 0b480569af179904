/** llama.cpp's architectures, in our options. Each reads the keys under its own name, such as `llama.block_count`. */
import type { HostTensors } from '../../data/storage/safetensors';
import type { RotaryScaling } from '../config';
import { type ConfigReader, layersWhere, type Translation } from '../huggingface/architecture';
import { foldSegments } from '../huggingface/bert';
import { splitJoined } from '../huggingface/gpt2';

type Options = Omit<Translation['options'], 'vocabularySize'>;

export interface GgufArchitecture {
  kind: Translation['kind'];
  /** @param shapes By our names. Only its tensors tell whether a model has biases. */
  translate(config: ConfigReader, shapes: HostTensors): Options;
  /** Changes to the renamed tensors where the layouts differ. It also runs on their shapes alone, with no values. */
  rearrange?(tensors: HostTensors, options: Options): void;
  optional?: RegExp;
}

export const renames: [RegExp | string, string][] = [
  ['token_embd.weight', 'tokens'],
  ['position_embd.weight', 'positions'],
  ['token_types.weight', 'segments'],
  ['token_embd_norm', 'embeddingNorm'],
  [/^output_norm/, 'finalNorm'],
  [/^blk/, 'blocks'],
  [/attn_(output_)?norm/, 'attentionNorm'],
  [/ffn_norm|layer_output_norm/, 'ffnNorm'],
  ['post_attention_norm', 'attentionOutputNorm'],
  ['post_ffw_norm', 'ffnOutputNorm'],
  ['attn_q_norm', 'attention.queryNorm'],
  ['attn_k_norm', 'attention.keyNorm'],
  ['attn_qkv', 'attention.joined'],
  ['attn_q.', 'attention.query.'],
  ['attn_k.', 'attention.key.'],
  ['attn_v.', 'attention.value.'],
  ['attn_output', 'attention.output'],
  [/ffn_(gate|up|down)\./, 'ffn.$1.'],
];

function sizes(config: ConfigReader) {
  config.only({ expert_count: 0 });
  return {
    dim: config.number('embedding_length'),
    layers: config.number('block_count'),
    heads: config.number('attention.head_count'),
    ffnDim: config.number('feed_forward_length'),
    maxLength: config.number('context_length'),
    dropout: 0,
  };
}

function rotaryScaling(config: ConfigReader): RotaryScaling | undefined {
  const types = { none: undefined, linear: 'linear', yarn: 'yarn' } as const;
  const type = config.choice('rope.scaling.type', types, 'linear');
  const factor = config.number('rope.scaling.factor', config.number('rope.scale_linear', 1));
  config.only({ 'rope.scaling.attn_factor': 1, 'rope.scaling.yarn_log_multiplier': 0 });
  if (!type || factor === 0 || factor === 1) return undefined;
  if (type === 'linear') return { type, factor };
  return {
    type,
    factor,
    originalLength: config.number('rope.scaling.original_context_length', config.number('context_length')),
    betaFast: config.number('rope.scaling.yarn_beta_fast', 32),
    betaSlow: config.number('rope.scaling.yarn_beta_slow', 1),
    attentionFactor: config.optionalNumber('rope.scaling.yarn_attn_factor'),
  };
}

function decoder(config: ConfigReader, shapes: HostTensors) {
  const common = sizes(config);
  const headDim = config.number('attention.key_length', common.dim / common.heads);
  config.only({ 'attention.value_length': headDim, 'rope.dimension_count': headDim, 'attention.causal': true });
  config.only({ final_logit_softcapping: 0, attn_logit_softcapping: 0 });
  return {
    ...common,
    headDim,
    keyHeads: config.number('attention.head_count_kv', common.heads),
    positions: 'rotary',
    rotaryBase: config.number('rope.freq_base', 10000),
    rotaryScaling: rotaryScaling(config),
    norm: 'rms',
    normEpsilon: config.number('attention.layer_norm_rms_epsilon'),
    activation: 'swiglu',
    attentionBias: shapes.has('blocks.0.attention.query.bias'),
    attentionOutputBias: shapes.has('blocks.0.attention.output.bias'),
    ffnBias: shapes.has('blocks.0.ffn.up.bias'),
    tieEmbeddings: !shapes.has('output.weight'),
  } as const;
}

/** llama.cpp turns neighbouring channels of Llama's heads together, and we turn channel i with i + headDim/2. */
function separatePairs(tensors: HostTensors, { headDim = 0 }: Options): void {
  for (const [name, { shape, values: floats, packed }] of tensors) {
    if (!/\.attention\.(query|key)\./.test(name)) continue;
    const values = packed?.bytes ?? floats;
    const width = values.length / shape[0];
    for (let start = 0; start < values.length; start += headDim * width) {
      const head = values.slice(start, start + headDim * width);
      for (let row = 0; row < headDim; row++) {
        const place = (row >> 1) + ((row & 1) * headDim) / 2;
        values.set(head.subarray(row * width, (row + 1) * width), start + place * width);
      }
    }
  }
}

function gemma3(config: ConfigReader, shapes: HostTensors): Options {
  const options = decoder(config, shapes);
  const size = config.number('attention.sliding_window', 0);
  const pattern = config.any('attention.sliding_window_pattern');
  const slides = (layer: number) =>
    Array.isArray(pattern) ? pattern[layer] : (layer + 1) % config.number('attention.sliding_window_pattern', 6) !== 0;
  const rotaryBase = config.number('rope.freq_base_swa', 10000);
  return {
    ...options,
    activation: 'geglu',
    scaleEmbeddings: true,
    queryKeyNorm: true,
    branchOutputNorm: true,
    // The 27B model scales its scores unlike the others. No key says so, and llama.cpp too knows it by its depth.
    attentionScale: options.layers === 62 ? (options.dim / options.heads) ** -0.5 : undefined,
    slidingWindow: size > 0 ? { size, layers: layersWhere(options.layers, slides), rotaryBase } : undefined,
  };
}

const learned = (config: ConfigReader) =>
  ({ ...sizes(config), positions: 'learned', normEpsilon: config.number('attention.layer_norm_epsilon') }) as const;

export const architectures: Record<string, GgufArchitecture> = {
  llama: { kind: 'CausalLM', translate: decoder, rearrange: separatePairs },
  qwen2: { kind: 'CausalLM', translate: decoder },
  qwen3: { kind: 'CausalLM', translate: (config, shapes) => ({ ...decoder(config, shapes), queryKeyNorm: true }) },
  gemma3: { kind: 'CausalLM', translate: gemma3 },
  gpt2: {
    kind: 'CausalLM',
    translate: (config, shapes) => ({
      ...learned(config),
      activation: 'gelu-tanh',
      tieEmbeddings: !shapes.has('output.weight'),
    }),
    rearrange: splitJoined,
  },
  bert: {
    kind: 'BERT',
    translate: (config, shapes) => ({
      ...learned(config),
      embeddingNorm: true,
      normPlacement: 'post',
      segments: (shapes.get('segments')?.shape.at(-2) ?? 1) > 1 || undefined,
    }),
    rearrange(tensors) {
      const segments = tensors.get('segments');
      if (segments?.shape.length === 1) segments.shape = [1, ...segments.shape];
      foldSegments(tensors);
    },
    optional: /^output\./,
  },
};
