/** One layer class for each attention type, registered so that `tf.loadLayersModel` can rebuild it. */
import * as tf from '@tensorflow/tfjs';
import { AttentionLayer, type AttentionLayerOptions } from './layer';
import { type AttentionConfig, type AttentionName, resolveAttention } from './registry';

type OptionsOf<Name extends AttentionName> = AttentionLayerOptions &
  Omit<Extract<AttentionConfig, { type: Name }>, 'type'>;

/** Exact softmax attention. */
export class DenseAttention extends AttentionLayer {
  static readonly className = 'DenseAttention';
  constructor(options: OptionsOf<'dense'>) {
    super('dense', options);
  }
}

const classes = { dense: DenseAttention } satisfies Record<AttentionName, unknown>;
for (const layerClass of Object.values(classes)) tf.serialization.registerClass(layerClass);

/** An attention layer of any type. `attentionTypes` lists them. */
export function createAttention(options: AttentionLayerOptions & AttentionConfig): AttentionLayer {
  const { type } = resolveAttention(options?.type, options?.causal === true);
  return new classes[type](options);
}
