import { defineShortcut } from '../kernel';
import type * as tf from '../tf';
import type { AttentionAttrs } from './attention';
import type { ActivationName } from './linear';
import type { NormAttrs } from './norm';

type Part = 'attentionNorm' | 'query' | 'key' | 'value' | 'output' | 'ffnNorm' | 'up' | 'down';
/** These have no bias. */
type InnerNorm = `${'query' | 'key' | 'attentionOutput' | 'ffnOutput'}Norm`;
export type BlockWeights = Record<Part, tf.Tensor> &
  Partial<Record<'gate' | InnerNorm | `${Part | 'gate'}Bias`, tf.Tensor>>;

export type FusedBlockInputs = BlockWeights & {
  /** [batch · length, width] */
  x: tf.Tensor;
  /** The cache, [batch, keyHeads, slots, headDim]. The caller gives these up, as to `WriteSlots`. */
  k: tf.Tensor;
  v: tf.Tensor;
  /** int32 [batch, length] */
  queryPositions: tf.Tensor;
  /** int32 [batch, keyHeads, slots], the new tokens' included */
  keyPositions: tf.Tensor;
  /** Rotary angles, [1 or batch, length, headDim / 2] */
  cos?: tf.Tensor;
  sin?: tf.Tensor;
};

/**
 * A pre-norm block with dense attention over a cache: [output, k, v], with the new tokens written from slot `at` on.
 * With `tells`, the rotated queries and their log-sum-exps follow.
 */
export const FusedBlock = defineShortcut<
  FusedBlockInputs,
  AttentionAttrs & NormAttrs & { activation: ActivationName; at: number; tells: boolean },
  tf.Tensor[]
>('FusedBlock');
