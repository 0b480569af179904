/** The causal architectures. Rotary positions go under their older keys, which Transformers 4 and 5 both read. */
import type { RotaryScaling } from '../config';
import { transposed } from '../huggingface/architecture';
import { activationOf, commonSizes, type Exported, joinValues, type Target } from './target';

function ropeScaling(scaling?: RotaryScaling): object | undefined {
  if (!scaling || scaling.type === 'divisors') return undefined;
  const common = { rope_type: scaling.type, factor: scaling.factor };
  if (scaling.type === 'linear') return common;
  const own =
    scaling.type === 'llama3'
      ? { low_freq_factor: scaling.lowFrequencyFactor, high_freq_factor: scaling.highFrequencyFactor }
      : {
          beta_fast: scaling.betaFast,
          beta_slow: scaling.betaSlow,
          attention_factor: scaling.attentionFactor,
          truncate: scaling.truncate === false ? false : undefined,
        };
  return { ...common, original_max_position_embeddings: scaling.originalLength, ...own };
}

const rotary = (options: Exported) => ({
  ...commonSizes(options),
  num_key_value_heads: options.keyHeads,
  head_dim: options.headDim,
  attention_dropout: options.attentionDropout,
  rope_theta: options.rotaryBase,
  rope_scaling: ropeScaling(options.rotaryScaling),
});

const llamaKeys = (options: Exported) => ({
  ...rotary(options),
  hidden_act: 'silu',
  rms_norm_eps: options.normEpsilon,
});

const windowsOf = ({ attention }: Exported) => attention.map((one) => (one.type === 'dense' ? one.window : undefined));
const windowOf = (options: Exported) => windowsOf(options).find(Boolean) ?? null;
const layerTypes = (options: Exported) => windowsOf(options).map((size) => `${size ? 'sliding' : 'full'}_attention`);

const qwenKeys = (options: Exported) => ({
  ...llamaKeys(options),
  use_sliding_window: windowOf(options) !== null,
  sliding_window: windowOf(options),
  layer_types: layerTypes(options),
});

function likeLlama(name: string, config: Target['config'], first: Target['renames'] = []): Target {
  const renames: Target['renames'] = [
    ...first,
    [/^tokens/, 'model.embed_tokens.weight'],
    [/^finalNorm/, 'model.norm'],
    [/^output/, 'lm_head'],
    [/^blocks/, 'model.layers'],
    ['attentionNorm', 'input_layernorm'],
    ['ffnNorm', 'post_attention_layernorm'],
    [/attention\.([qk])\w+Norm/, 'self_attn.$1_norm'],
    [/attention\.([qkvo])\w+/, 'self_attn.$1_proj'],
    [/ffn\.(\w+)/, 'mlp.$1_proj'],
  ];
  return { classes: { CausalLM: `${name}ForCausalLM` }, config, renames };
}

function gemmaKeys(options: Exported) {
  const scalar = (options.attentionScale ?? options.headDim ** -0.5) ** -2;
  return {
    ...rotary(options),
    hidden_activation: 'gelu_pytorch_tanh',
    rms_norm_eps: options.normEpsilon,
    attention_bias: options.attentionBias,
    query_pre_attn_scalar: Math.max(1, Math.round(scalar)),
    sliding_window: windowOf(options) ?? options.maxLength,
    layer_types: layerTypes(options),
    rope_local_base_freq: options.slidingWindow?.rotaryBase ?? options.rotaryBase,
  };
}

const gemma: Target = {
  ...likeLlama('Gemma3', gemmaKeys, [
    ['attentionOutputNorm', 'post_attention_layernorm'],
    ['ffnNorm', 'pre_feedforward_layernorm'],
    ['ffnOutputNorm', 'post_feedforward_layernorm'],
  ]),
  // Gemma stores each norm's gain less one.
  rearrange(tensors) {
    for (const [name, { shape, values }] of tensors)
      if (name.endsWith('Norm.weight')) tensors.set(name, { shape, values: values.map((gain) => gain - 1) });
  },
};

const gpt2: Target = {
  classes: { CausalLM: 'GPT2LMHeadModel' },
  config: (options) => ({
    vocab_size: options.vocabularySize,
    n_embd: options.dim,
    n_inner: options.ffnDim,
    n_layer: options.layers,
    n_head: options.heads,
    n_positions: options.maxLength,
    activation_function: activationOf(options),
    layer_norm_epsilon: options.normEpsilon,
    resid_pdrop: options.dropout,
    embd_pdrop: options.dropout,
    attn_pdrop: options.attentionDropout,
  }),
  // GPT-2 stores its matrices as [in, out], with query, key and value side by side.
  rearrange(tensors) {
    for (const [name, { shape }] of [...tensors]) {
      if (!name.includes('.query.')) continue;
      const names = ['query', 'key', 'value'].map((part) => name.replace('query', part));
      const values = joinValues(names.flatMap((part) => tensors.get(part)?.values ?? []));
      tensors.set(name.replace('query', 'joined'), { shape: [3 * shape[0], ...shape.slice(1)], values });
      for (const part of names) tensors.delete(part);
    }
    for (const [name, ours] of tensors)
      if (name.startsWith('blocks.') && ours.shape.length === 2) tensors.set(name, transposed(ours));
  },
  renames: [
    [/^tokens/, 'transformer.wte.weight'],
    [/^positions/, 'transformer.wpe.weight'],
    [/^finalNorm/, 'transformer.ln_f'],
    [/^output/, 'lm_head'],
    [/^blocks/, 'transformer.h'],
    ['attentionNorm', 'ln_1'],
    ['ffnNorm', 'ln_2'],
    ['attention.joined', 'attn.c_attn'],
    ['attention.output', 'attn.c_proj'],
    ['ffn.up', 'mlp.c_fc'],
    ['ffn.down', 'mlp.c_proj'],
  ],
};

/** By `model_type`, the most widely read first. */
export const decoders: Record<string, Target> = {
  llama: likeLlama('Llama', (options) => ({
    ...llamaKeys(options),
    attention_bias: options.attentionBias,
    mlp_bias: options.ffnBias,
  })),
  mistral: likeLlama('Mistral', (options) => ({ ...llamaKeys(options), sliding_window: windowOf(options) })),
  qwen2: likeLlama('Qwen2', qwenKeys),
  qwen3: likeLlama('Qwen3', (options) => ({ ...qwenKeys(options), attention_bias: options.attentionBias })),
  gemma3_text: gemma,
  starcoder2: likeLlama(
    'Starcoder2',
    (options) => ({
      ...rotary(options),
      hidden_act: activationOf(options),
      norm_epsilon: options.normEpsilon,
      use_bias: options.attentionBias,
      sliding_window: windowOf(options),
      residual_dropout: options.dropout,
      embedding_dropout: options.dropout,
    }),
    [
      ['ffn.up', 'mlp.c_fc'],
      ['ffn.down', 'mlp.c_proj'],
    ],
  ),
  gpt2,
};
