/** Llama and the models built like it, which differ in their biases, windows and norms. */
import type { TransformerOptions } from '../config';
import { type Architecture, type ConfigReader, layersWhere, type Translation } from './architecture';
import { readRotary } from './rotary';

/** @param usual What the architecture has where its config.json is silent. */
export function decoder(config: ConfigReader, usual: Partial<Translation['options']> = {}) {
  const [dim, heads] = [config.number('hidden_size', usual.dim), config.number('num_attention_heads', usual.heads)];
  config.only({ rope_interleaved: false, partial_rotary_factor: 1, add_cross_attention: false });
  // Tensor parallelism changes only the order of sums, and these models are causal whatever is_decoder says.
  config.skip('pretraining_tp', 'is_llama_config', 'is_decoder');
  return {
    vocabularySize: config.number('vocab_size', usual.vocabularySize),
    dim,
    heads,
    layers: config.number('num_hidden_layers', usual.layers),
    keyHeads: config.number('num_key_value_heads', usual.keyHeads ?? heads),
    headDim: config.number('head_dim', usual.headDim ?? dim / heads),
    ffnDim: config.number('intermediate_size', usual.ffnDim),
    maxLength: config.number('max_position_embeddings', usual.maxLength ?? 2048),
    dropout: 0,
    attentionDropout: config.number('attention_dropout', 0),
    positions: 'rotary',
    norm: 'rms',
    normEpsilon: config.number('rms_norm_eps', 1e-6),
    ffnBias: false,
    tieEmbeddings: config.flag('tie_word_embeddings', usual.tieEmbeddings ?? false),
  } as const;
}

/** The layers that `layer_types` calls sliding, or without it those that `slides` does. */
export function slidingLayers(
  config: ConfigReader,
  count: number,
  size: number | undefined,
  slides: (layer: number) => boolean,
): TransformerOptions['slidingWindow'] {
  const types = config.any('layer_types');
  const isKnown = (type: unknown) => type === 'full_attention' || type === 'sliding_attention';
  if (types !== undefined && !(Array.isArray(types) && types.length === count && types.every(isKnown)))
    config.refuse('layer_types', `it must be full_attention or sliding_attention for each of ${count} layers`);
  const layers = layersWhere(count, (i) =>
    Array.isArray(types) ? types[i] === 'sliding_attention' : size && slides(i),
  );
  if (layers.length === 0) return undefined;
  return { size: size ?? config.refuse('layer_types', 'the config turns on no sliding window'), layers };
}

/** A null turns the window off, and a missing key means Transformers' default. */
const windowOf = (config: ConfigReader) =>
  config.has('sliding_window') ? config.optionalNumber('sliding_window') : 4096;

function qwenWindow(config: ConfigReader, layers: number) {
  const [size, first] = [windowOf(config), config.number('max_window_layers', 28)];
  return slidingLayers(config, layers, config.flag('use_sliding_window', false) ? size : undefined, (i) => i >= first);
}

export const decoderWeights: Pick<Architecture, 'skip' | 'renames'> = {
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
    ['self_attn.q_norm', 'attention.queryNorm'],
    ['self_attn.k_norm', 'attention.keyNorm'],
    [/mlp\.(gate|up|down)_proj/, 'ffn.$1'],
  ],
};

/** @param name Starts the names of its classes. The bare one, as embedding models have it, has no output layer. */
function likeLlama(
  name: string,
  own: (config: ConfigReader, layers: number) => TransformerOptions,
  usual?: TransformerOptions,
): Architecture {
  const translate = (config: ConfigReader, className?: string): Translation => {
    const common = decoder(config, usual);
    const rope = config.nested('rope_scaling') ?? config.nested('rope_parameters');
    // Transformers prefers the older key, which is the one that model cards tell users to add.
    const base = config.nested('rope_parameters')?.optionalNumber('rope_theta');
    const options = {
      ...common,
      ...readRotary(rope, config.number('rope_theta', base ?? 10000), common.maxLength),
      activation: config.choice('hidden_act', { silu: 'swiglu', swish: 'swiglu' } as const, 'silu'),
      ...own(config, common.layers),
      ...(className === `${name}Model` && { tieEmbeddings: true }),
    };
    return { kind: 'CausalLM', options };
  };
  return { classes: [`${name}ForCausalLM`, `${name}Model`], translate, ...decoderWeights };
}

export const llama = likeLlama('Llama', (config) => ({
  attentionBias: config.flag('attention_bias', false),
  ffnBias: config.flag('mlp_bias', false),
}));

export const mistral = likeLlama(
  'Mistral',
  (config, layers) => {
    config.only({ attention_bias: false, mlp_bias: false });
    return { attentionBias: false, slidingWindow: slidingLayers(config, layers, windowOf(config), () => true) };
  },
  { keyHeads: 8, maxLength: 131072 },
);

export const qwen2 = likeLlama('Qwen2', (config, layers) => {
  config.only({ use_mrope: false });
  return { attentionBias: true, attentionOutputBias: false, slidingWindow: qwenWindow(config, layers) };
});

export const qwen3 = likeLlama(
  'Qwen3',
  (config, layers) => ({
    attentionBias: config.flag('attention_bias', false),
    queryKeyNorm: true,
    slidingWindow: qwenWindow(config, layers),
  }),
  { headDim: 128, maxLength: 32768 },
);
