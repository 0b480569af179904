/** One layer class for each attention type, registered so that `tf.loadLayersModel` can rebuild it. */

import { isRecord } from '../../data/storage/storage';
import * as tf from '../../kernels/tf';
import { AttentionLayer, type AttentionLayerOptions, layerKeys } from './layer';
import { type AttentionConfig, type AttentionName, type BuiltInName, isBuiltIn, resolveAttention } from './registry';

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

/** HyperAttention over the keys that clustering or leverage scores pick out. */
export class PrescoringAttention extends AttentionLayer {
  static readonly className = 'PrescoringAttention';
  constructor(options: OptionsOf<'prescoring'>) {
    super('prescoring', options);
  }
}

/** Attention within blocks that share an anchor, followed by a query that sees everything. */
export class StarAttention extends AttentionLayer {
  static readonly className = 'StarAttention';
  constructor(options: OptionsOf<'star'>) {
    super('star', options);
  }
}

/** Attention within the buckets of a locality-sensitive hash, with queries that are also the keys. */
export class ReformerAttention extends AttentionLayer {
  static readonly className = 'ReformerAttention';
  constructor(options: OptionsOf<'reformer'>) {
    super('reformer', options);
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

/** Exact attention in the tiles that score best, and block means in the others. */
export class MRAAttention extends AttentionLayer {
  static readonly className = 'MRAAttention';
  constructor(options: OptionsOf<'mra'>) {
    super('mra', options);
  }
}

/** Bidirectional attention through a few landmarks, the means of segments. */
export class NystromAttention extends AttentionLayer {
  static readonly className = 'NystromAttention';
  constructor(options: OptionsOf<'nystrom'>) {
    super('nystrom', options);
  }
}

/** Attention to the blocks with the best scores and the largest values, on a budget that falls with position. */
export class StemAttention extends AttentionLayer {
  static readonly className = 'StemAttention';
  constructor(options: OptionsOf<'stem'>) {
    super('stem', options);
  }
}

/** Attention to the blocks whose weight comes near that of the best one. */
export class FlashPrefillAttention extends AttentionLayer {
  static readonly className = 'FlashPrefillAttention';
  constructor(options: OptionsOf<'flash-prefill'>) {
    super('flash-prefill', options);
  }
}

/** Attention to the single keys whose logit comes near the largest in the first block and the window. */
export class AnchorAttention extends AttentionLayer {
  static readonly className = 'AnchorAttention';
  constructor(options: OptionsOf<'anchor'>) {
    super('anchor', options);
  }
}

/** Attention along columns, diagonals or a grid, with a pattern for each head and each modality. */
export class MMInferenceAttention extends AttentionLayer {
  static readonly className = 'MMInferenceAttention';
  constructor(options: OptionsOf<'mminference'>) {
    super('mminference', options);
  }
}

/** Gated causal attention without a softmax, with a learned bias for each distance. */
export class HSTUAttention extends AttentionLayer {
  static readonly className = 'HSTUAttention';
  constructor(options: OptionsOf<'hstu'>) {
    super('hstu', options);
  }
}

/** The layer of every type from `registerAttention`. It saves the type's name, so that loading can ask for it. */
class RegisteredAttentionLayer extends AttentionLayer {
  static readonly className = 'RegisteredAttentionLayer';
  private readonly type: AttentionName;
  constructor({ type, ...options }: AttentionLayerOptions & { type: AttentionName }) {
    super(type, options);
    this.type = type;
  }

  override getConfig(): tf.serialization.ConfigDict {
    const wrapped = Object.entries(super.getConfig()).map(([key, value]) => [
      key,
      typeof value === 'string' && !layerKeys.includes(key) ? { name: value } : value,
    ]);
    return { ...Object.fromEntries(wrapped), type: this.type };
  }

  /** tfjs changes the case of every saved string that is not a `name`, so string options are wrapped as one. */
  static override fromConfig<T extends tf.serialization.Serializable>(
    Layer: tf.serialization.SerializableConstructor<T>,
    config: tf.serialization.ConfigDict,
  ): T {
    const plain = Object.entries(config).map(([key, value]) => [
      key,
      isRecord(value) && !layerKeys.includes(key) ? value.name : value,
    ]);
    return new Layer(Object.fromEntries(plain));
  }
}
tf.serialization.registerClass(RegisteredAttentionLayer);

const classes = {
  dense: DenseAttention,
  lisa: LISAAttention,
  mra: MRAAttention,
  nystrom: NystromAttention,
  prescoring: PrescoringAttention,
  star: StarAttention,
  reformer: ReformerAttention,
  stem: StemAttention,
  'flash-prefill': FlashPrefillAttention,
  anchor: AnchorAttention,
  mminference: MMInferenceAttention,
  treeformer: TreeformerAttention,
  zeta: ZETAAttention,
  hstu: HSTUAttention,
} satisfies Record<BuiltInName, unknown>;
for (const layerClass of Object.values(classes)) tf.serialization.registerClass(layerClass);

/** An attention layer of any type. `attentionTypes` lists them. */
export function createAttention(options: AttentionLayerOptions & AttentionConfig): AttentionLayer {
  const { type } = resolveAttention(options?.type, options?.causal === true);
  if (!isBuiltIn(type)) return new RegisteredAttentionLayer(options);
  // Types give one option name different values, so the compiler cannot pair the class with its options.
  return new classes[type](options as never);
}
