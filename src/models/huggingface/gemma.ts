/** Gemma 3: a Llama with more norms, and with five layers of short sight to each one that sees everything. */
import type { Architecture, ConfigReader, Translation } from './architecture';
import { decoder, decoderWeights, slidingLayers } from './llama';
import { readRotary } from './rotary';

/** A config.json leaves out whatever equals these, when it is part of a larger one. */
const defaults = {
  vocabularySize: 262208,
  dim: 2304,
  ffnDim: 9216,
  layers: 26,
  heads: 8,
  keyHeads: 4,
  headDim: 256,
  maxLength: 131072,
  tieEmbeddings: true,
};

function translate(config: ConfigReader): Translation {
  config.only({ final_logit_softcapping: 0, attn_logit_softcapping: 0, use_bidirectional_attention: false });
  const common = decoder(config, defaults);
  const { layers, maxLength } = common;
  const ropes = config.nested('rope_parameters');
  const fullRope = config.nested('rope_scaling') ?? ropes?.nested('full_attention');
  const full = readRotary(fullRope, config.number('rope_theta', 1e6), maxLength);
  const local = readRotary(ropes?.nested('sliding_attention'), config.number('rope_local_base_freq', 1e4), maxLength);
  if (local.rotaryScaling) config.refuse('rope_parameters', 'sliding layers cannot have scaled positions');
  ropes?.finish();
  const period = config.number('sliding_window_pattern', config.number('_sliding_window_pattern', 6));
  const sliding = slidingLayers(config, layers, config.number('sliding_window', 4096), (i) => (i + 1) % period !== 0);
  config.skip('hidden_act'); // Gemma reads only hidden_activation
  const options = {
    ...common,
    ...full,
    slidingWindow: sliding && { ...sliding, rotaryBase: local.rotaryBase },
    activation: config.choice('hidden_activation', { gelu_pytorch_tanh: 'geglu' } as const, 'gelu_pytorch_tanh'),
    attentionScale: config.number('query_pre_attn_scalar', 256) ** -0.5,
    attentionBias: config.flag('attention_bias', false),
    scaleEmbeddings: true,
    queryKeyNorm: true,
    branchOutputNorm: true,
  };
  return { kind: 'CausalLM', options };
}

export const gemma3Text: Architecture = {
  classes: ['Gemma3ForCausalLM', 'Gemma3TextModel'],
  translate,
  skip: /rotary_emb\w*\.inv_freq$|^(model\.)?(vision_tower|multi_modal_projector)\./,
  renames: [
    ['language_model.', ''],
    ['post_attention_layernorm', 'attentionOutputNorm'],
    ['pre_feedforward_layernorm', 'ffnNorm'],
    ['post_feedforward_layernorm', 'ffnOutputNorm'],
    ...decoderWeights.renames,
  ],
  // Gemma stores each norm's gain less one.
  rearrange(tensors) {
    for (const [name, tensor] of tensors)
      if (name.endsWith('Norm.weight')) tensor.values = tensor.values.map((gain) => gain + 1);
  },
};

/** The larger Gemma 3 models come with a vision encoder, which is left out. */
export const gemma3: Architecture = {
  ...gemma3Text,
  classes: ['Gemma3ForConditionalGeneration'],
  translate(config) {
    config.skip('vision_config', 'mm_tokens_per_image', 'boi_token_index', 'eoi_token_index', 'image_token_index');
    const text = config.nested('text_config') ?? config.refuse('text_config', 'it must be an object');
    const { kind, options } = translate(text);
    text.finish();
    return { kind, options: { ...options, tieEmbeddings: config.flag('tie_word_embeddings', true) } };
  },
};
