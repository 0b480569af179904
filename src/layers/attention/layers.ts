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

/** Linear-time attention over histograms of codewords. */
export class LISAAttention extends AttentionLayer {
  static readonly className = 'LISAAttention';
  constructor(options: OptionsOf<'lisa'>) {
    super('lisa', options);
  }
}

/** Attention within the leaves of learned decision trees, or over the means along their paths. */
export class TreeformerAttention extends AttentionLayer {
  static readonly className = 'TreeformerAttention';
  constructor(options: OptionsOf<'treeformer'>) {
    super('treeformer', options);
  }
}

/** Attention to each query's nearest keys, found along a Z-order curve. */
export class ZETAAttention extends AttentionLayer {
  static readonly className = 'ZETAAttention';
  constructor(options: OptionsOf<'zeta'>) {
    super('zeta', options);
  }
}

const classes = {
  dense: DenseAttention,
  lisa: LISAAttention,
  treeformer: TreeformerAttention,
  zeta: ZETAAttention,
} satisfies Record<AttentionName, unknown>;
for (const layerClass of Object.values(classes)) tf.serialization.registerClass(layerClass);

/** An attention layer of any type. `attentionTypes` lists them. */
export function createAttention(options: AttentionLayerOptions & AttentionConfig): AttentionLayer {
  const { type } = resolveAttention(options?.type, options?.causal === true);
  // Types give one option name different values, so the compiler cannot pair the class with its options.
  return new classes[type](options as never);
}
