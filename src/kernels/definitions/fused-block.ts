import { defineShortcut } from '../kernel';
import type * as tf from '../tf';
import type { AttentionAttrs } from './attention';
import type { ActivationName } from './linear';
import type { NormAttrs } from './norm';

type Part = 'attentionNorm' | 'query' | 'key' | 'value' | 'output' | 'ffnNorm' | 'up' | 'down';
/** These have no bias. */
type InnerNorm = `${'query' | 'key' | 'attentionOutput' | 'ffnOutput'}Norm`;

/** What stays the same from step to step. The kernel remembers what it works out from this object. */
export interface BlockPlan {
  weights: Record<Part, tf.Tensor> & Partial<Record<'gate' | InnerNorm | `${Part | 'gate'}Bias`, tf.Tensor>>;
  attrs: AttentionAttrs & NormAttrs & { activation: ActivationName };
}

/** A layer's cache, with room made for a step's tokens. */
export interface Room {
  /** Keys and values, [batch, keyHeads, slots, headDim], which nothing else may share: they are written in place. */
  stores: readonly tf.Tensor4D[];
  /** [batch · keyHeads · slots], the new tokens' included */
  positions: Int32Array;
  /** The first of the new slots. */
  at: number;
}

export interface BlockStep {
  plan: BlockPlan;
  room: Room;
  /** Rotary angles, [1 or batch, length, headDim / 2] */
  angles?: { cos: tf.Tensor; sin: tf.Tensor };
}

/**
 * Pre-norm blocks with dense attention over a cache, one after another, from x [batch · length, width] at
 * `queryPositions` [batch, length]. With `tells`, the output is followed by each block's rotated queries and their
 * log-sum-exps. The weights are not inputs, since tfjs would spend longer on those than the blocks take.
 */
export const FusedBlock = defineShortcut<
  { x: tf.Tensor; queryPositions: tf.Tensor },
  { steps: readonly BlockStep[]; tells: boolean },
  tf.Tensor[]
>('FusedBlock');
