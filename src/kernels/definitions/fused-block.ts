import { defineShortcut } from '../kernel';
import type * as tf from '../tf';
import type { AttentionAttrs } from './attention';
import type { ActivationName } from './linear';
import type { NormAttrs } from './norm';

type Part = 'attentionNorm' | 'query' | 'key' | 'value' | 'output';
type LaterPart = 'ffnNorm' | 'up' | 'down';

/** The part of a block after its attention. A kernel remembers what it works out from this object. */
export interface FinishPlan {
  weights: Record<LaterPart, tf.Tensor> &
    Partial<Record<'gate' | `${'attention' | 'ffn'}OutputNorm` | `${LaterPart | 'gate'}Bias`, tf.Tensor>>;
  attrs: NormAttrs & { activation: ActivationName };
}

/** What stays the same in a block from step to step. The norms of heads and of outputs have no bias. */
export type BlockPlan = FinishPlan & {
  weights: Record<Part, tf.Tensor> & Partial<Record<`${'query' | 'key'}Norm` | `${Part}Bias`, tf.Tensor>>;
  attrs: AttentionAttrs;
};

/** A layer's cache, with room made for a step's tokens. */
export interface Room {
  /** Keys and values, [batch, keyHeads, slots, headDim], which nothing else may share: they are written in place. */
  stores: readonly tf.Tensor4D[];
  /** [batch · keyHeads · slots], the new tokens' included */
  positions: Int32Array;
  /** The first of the new slots. */
  at: number;
}

/** Rotary angles, [1 or batch, length, headDim / 2] */
type Angles = { cos: tf.Tensor; sin: tf.Tensor };

export interface BlockStep {
  plan: BlockPlan;
  room: Room;
  angles?: Angles;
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

/** Linear layers of x [batch · length, width], each split into [batch, heads, length, headDim] and turned by any angles. */
export const ProjectHeads = defineShortcut<
  { x: tf.Tensor },
  { batch: number; parts: readonly { weight: tf.Tensor; bias?: tf.Tensor; heads: number; angles?: Angles }[] },
  tf.Tensor4D[]
>('ProjectHeads');

/** A pre-norm block's output, from its input x [rows, width] and what its attention branch gave. */
export const FinishBlock = defineShortcut<{ x: tf.Tensor; attended: tf.Tensor }, { plan: FinishPlan }, tf.Tensor2D>(
  'FinishBlock',
);
