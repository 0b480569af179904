/** Llama and Qwen2, which differ in their biases. */
import type { TransformerOptions } from '../config';
import type { Architecture, ConfigReader, Translation } from './architecture';

function rotary(config: ConfigReader): Pick<TransformerOptions, 'rotaryBase' | 'rotaryScaling'> {
  const base = config.number('rope_theta', 10000);
  const rope = config.nested('rope_parameters') ?? config.nested('rope_scaling');
  if (!rope) return { rotaryBase: base };
  const types = { default: 'default', linear: 'linear', llama3: 'llama3' } as const;
  const type = rope.choice('rope_type', types, rope.choice('type', types, 'default'));
  const options: ReturnType<typeof rotary> = { rotaryBase: rope.number('rope_theta', base) };
  if (type === 'linear') options.rotaryScaling = { type, factor: rope.number('factor') };
  if (type === 'llama3') {
    options.rotaryScaling = {
      type,
      factor: rope.number('factor'),
      lowFrequencyFactor: rope.number('low_freq_factor'),
      highFrequencyFactor: rope.number('high_freq_factor'),
      originalLength: rope.number('original_max_position_embeddings'),
    };
  }
  rope.finish();
  return options;
}

function translate(config: ConfigReader, biases: TransformerOptions): Translation {
  const [dim, heads] = [config.number('hidden_size'), config.number('num_attention_heads')];
  config.only({ rope_interleaved: false, partial_rotary_factor: 1 });
  config.skip('pretraining_tp', 'is_llama_config'); // tensor parallelism changes only the order of sums
  const options = {
    vocabularySize: config.number('vocab_size'),
    dim,
    heads,
    layers: config.number('num_hidden_layers'),
    keyHeads: config.number('num_key_value_heads', heads),
    headDim: config.number('head_dim', dim / heads),
    ffnDim: config.number('intermediate_size'),
    maxLength: config.number('max_position_embeddings', 2048),
    dropout: 0,
    attentionDropout: config.number('attention_dropout', 0),
    positions: 'rotary',
    ...rotary(config),
    norm: 'rms',
    normEpsilon: config.number('rms_norm_eps', 1e-6),
    activation: config.choice('hidden_act', { silu: 'swiglu', swish: 'swiglu' } as const, 'silu'),
    tieEmbeddings: config.flag('tie_word_embeddings', false),
    ...biases,
  } as const;
  return { kind: 'CausalLM', options };
}

const weights: Pick<Architecture, 'skip' | 'renames'> = {
  skip: /rotary_emb\.inv_freq$/,
  renames: [
    [/^model\./, ''],
    ['embed_tokens.weight', 'tokens'],
    [/^norm\./, 'finalNorm.'],
    ['lm_head', 'output'],
    [/^layers/, 'blocks'],
    ['input_layernorm', 'attentionNorm'],
    ['post_attention_layernorm', 'ffnNorm'],
    ['self_attn.q_proj', 'attention.query'],
    ['self_attn.k_proj', 'attention.key'],
    ['self_attn.v_proj', 'attention.value'],
    ['self_attn.o_proj', 'attention.output'],
    [/mlp\.(gate|up|down)_proj/, 'ffn.$1'],
  ],
};

export const llama: Architecture = {
  classes: ['LlamaForCausalLM'],
  translate: (config) =>
    translate(config, { attentionBias: config.flag('attention_bias', false), ffnBias: config.flag('mlp_bias', false) }),
  ...weights,
};

export const qwen2: Architecture = {
  classes: ['Qwen2ForCausalLM'],
  translate(config) {
    config.only({ use_sliding_window: false, use_mrope: false });
    config.skip('sliding_window', 'max_window_layers'); // both apply only with use_sliding_window
    const types = config.any('layer_types');
    if (Array.isArray(types) && types.some((type) => type !== 'full_attention'))
      config.refuse('layer_types', 'only full_attention is supported');
    return translate(config, { attentionBias: true, attentionOutputBias: false, ffnBias: false });
  },
  ...weights,
};
