/** StarCoder2: rotary positions with LayerNorm and no gate, which is also what a new `CausalLM` has. */
import { type Architecture, activations } from './architecture';
import { decoder, decoderWeights, slidingLayers } from './llama';
import { readRotary } from './rotary';

export const starcoder2: Architecture = {
  classes: ['Starcoder2ForCausalLM'],
  translate(config) {
    const common = decoder(config, { keyHeads: 2, maxLength: 4096, tieEmbeddings: true });
    config.only({ mlp_type: 'default', norm_type: 'layer_norm' });
    config.skip('embedding_dropout'); // each model here has one rate, which does not affect inference
    const rope = config.nested('rope_scaling') ?? config.nested('rope_parameters');
    const bias = config.flag('use_bias', true);
    const options = {
      ...common,
      ...readRotary(rope, config.number('rope_theta', 10000), common.maxLength),
      slidingWindow: slidingLayers(config, common.layers, config.optionalNumber('sliding_window'), () => true),
      dropout: config.number('residual_dropout', 0),
      norm: 'layer',
      normEpsilon: config.number('norm_epsilon', 1e-5),
      activation: config.choice('hidden_act', activations, 'gelu_pytorch_tanh'),
      attentionBias: bias,
      ffnBias: bias,
    } as const;
    return { kind: 'CausalLM', options };
  },
  skip: decoderWeights.skip,
  renames: [...decoderWeights.renames, ['mlp.c_fc', 'ffn.up'], ['mlp.c_proj', 'ffn.down']],
};
