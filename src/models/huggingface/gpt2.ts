import type { HostTensors } from '../../data/storage/safetensors';
import { type Architecture, activations, transposed } from './architecture';

/** Parts the projections that are stored as one, `attention.joined`, with the outputs of each in turn. */
export function splitJoined(tensors: HostTensors): void {
  for (const [name, tensor] of [...tensors]) {
    if (!name.includes('.joined.')) continue;
    tensors.delete(name);
    const { values, packed } = tensor;
    for (const [i, part] of ['query', 'key', 'value'].entries()) {
      const shape = [tensor.shape[0] / 3, ...tensor.shape.slice(1)];
      const third = ({ length }: ArrayLike<number>) => [(i * length) / 3, ((i + 1) * length) / 3];
      tensors.set(name.replace('joined', part), {
        shape,
        values: values.slice(...third(values)),
        ...(packed && { packed: { ...packed, bytes: packed.bytes.slice(...third(packed.bytes)) } }),
      });
    }
  }
}

export const gpt2: Architecture = {
  classes: ['GPT2LMHeadModel', 'GPT2Model'],

  translate(config) {
    config.only({ scale_attn_weights: true, scale_attn_by_inverse_layer_idx: false, add_cross_attention: false });
    // The summary belongs to a head that is not a language model's, and upcasting changes nothing in float32.
    config.skip(
      'summary_type',
      'summary_use_proj',
      'summary_activation',
      'summary_proj_to_labels',
      'summary_first_dropout',
    );
    config.skip('n_ctx', 'n_special', 'predict_special_tokens', 'reorder_and_upcast_attn');
    config.skip('is_decoder'); // GPT-2 is causal whatever this says
    const [dim, dropout] = [config.number('n_embd', 768), config.number('resid_pdrop', 0.1)];
    if (config.number('embd_pdrop', 0.1) !== dropout)
      config.refuse('embd_pdrop', `it must equal resid_pdrop (${dropout}); neither affects inference`);
    const options = {
      vocabularySize: config.number('vocab_size', 50257),
      dim,
      layers: config.number('n_layer', 12),
      heads: config.number('n_head', 12),
      ffnDim: config.number('n_inner', 4 * dim),
      maxLength: config.number('n_positions', 1024),
      dropout,
      attentionDropout: config.number('attn_pdrop', 0.1),
      positions: 'learned',
      normEpsilon: config.number('layer_norm_epsilon', 1e-5),
      activation: config.choice('activation_function', activations, 'gelu_new'),
      tieEmbeddings: config.flag('tie_word_embeddings', true),
    } as const;
    return { kind: 'CausalLM', options };
  },

  skip: /\.attn\.(bias|masked_bias)$/,
  renames: [
    [/^transformer\./, ''],
    ['wte.weight', 'tokens'],
    ['wpe.weight', 'positions'],
    ['ln_f', 'finalNorm'],
    ['lm_head', 'output'],
    [/^h\./, 'blocks.'],
    ['ln_1', 'attentionNorm'],
    ['ln_2', 'ffnNorm'],
    ['attn.c_attn', 'attention.joined'],
    ['attn.c_proj', 'attention.output'],
    ['mlp.c_fc', 'ffn.up'],
    ['mlp.c_proj', 'ffn.down'],
  ],

  // GPT-2 stores its matrices as [in, out], with query, key and value side by side.
  rearrange(tensors) {
    for (const [name, stored] of tensors)
      if (name.startsWith('blocks.') && stored.shape.length === 2) tensors.set(name, transposed(stored));
    splitJoined(tensors);
  },
};
