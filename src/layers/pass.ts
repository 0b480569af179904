/** Everything about one forward pass that is not its input. Decoding strategies and adapters plug in here. */

import type { Random } from '../data/random';
import type { Room } from '../kernels/definitions/fused-block';
import type * as tf from '../kernels/tf';
import type { Layout } from './layout';

export interface Pass {
  layout: Layout;
  /** Present in training only: the source of dropout masks and other noise. */
  random?: Random;
  /** The tokens that came before this pass. Each attention layer adds the new ones. */
  cache?: Cache;
  /** Generation in which sparse types read the prompt whole and decode densely, whatever their options. */
  sparsePrefill?: boolean;
  /** Limits attention to keys fewer than this many positions away. */
  window?: number;
  /** [rows, 1]: added to every score that dense attention gives each row as a key. Differentiable. */
  keyBias?: tf.Tensor;
  /** The tokens whose states the caller will read. A stack that approximates the others keeps these whole. */
  focus?: (sequence: number, index: number) => boolean;
  /** Each row's token, or -1 where the caller gave an embedding. */
  ids?: Int32Array;
  /** Each row's modality, in a packed layout. Default: all 0. */
  modalities?: Int32Array;
  /** Each int32 [batch, length], in seconds or -1: when a slot's event was, and the one that it is to predict. */
  times?: { at: tf.Tensor; asked: tf.Tensor };
  /** What a decoder's blocks attend to beside their own tokens. */
  source?: SourceStates | SourceKeys;
  hooks?: Hooks;
  /** Makes a discrete choice, or recalls it when the pass is a repeat, in which rounding could otherwise change it. */
  decide?: (choose: () => tf.Tensor) => tf.Tensor;
  /** Collects what layers want added to the loss. Each entry is a sum over tokens. */
  penalties?: tf.Scalar[];
  /** Each row's token, and the table it was read from, if that came from the model's attention. */
  tokens?: { ids: Int32Array; table: TokenTable };
}

/** What stands in for a model's embeddings. It holds tensors: make it inside the `tf.tidy` that uses it. */
export interface TokenTable {
  /** [rows, dim]: the tokens as they enter the model, before positions and with no further scaling. */
  embed(ids: Int32Array, pass: Pass): tf.Tensor2D;
  /** [vocabularySize, dim]: what states are scored against. */
  targets(): tf.Tensor;
}

/** Each [batch, heads or keyHeads, length, headDim]. */
export interface Heads {
  q: tf.Tensor4D;
  k: tf.Tensor4D;
  v: tf.Tensor4D;
}

export interface Keys {
  /** [batch, keyHeads, slots, headDim], already rotated */
  k: tf.Tensor4D;
  v: tf.Tensor4D;
  /** int32 [batch, 1 or keyHeads, slots], with -1 for a slot that is empty */
  positions: tf.Tensor3D;
  /** In a cache: the slots from here on are empty. */
  used?: number;
}

/** An encoder's output for a batch. */
export interface SourceStates {
  /** [rows, dim]: the sequences' tokens, one after another */
  states: tf.Tensor2D;
  lengths: readonly number[];
}

/** The same, as each layer of the decoder has projected it. */
export interface SourceKeys {
  keys: readonly Keys[];
}

/** What one layer remembers between passes. */
export interface LayerState {
  readonly bytes: number;
  /** An independent state holding the given sequences, which may repeat. */
  fork(sequences: readonly number[]): LayerState;
  /** Forgets sequence i from position lengths[i] on. Absent if the state cannot go back. */
  truncate?(lengths: readonly number[]): void;
  dispose(): void;
}

export interface Cache {
  /**
   * Stores a layer's new keys and values, and lends out all it now holds.
   * @param exact Holds them in float32 even in a cache of 16 bits.
   */
  append(layer: number, k: tf.Tensor4D, v: tf.Tensor4D, layout: Layout, exact?: boolean): Keys;
  /** `append` for a caller that writes the keys and values itself. Undefined if the cache cannot work this way. */
  makeRoom?(layer: number, layout: Layout): Room | undefined;
  /** A layer's own state, for a method that keeps something other than keys and values. */
  state<State extends LayerState>(layer: number, create: () => State): State;
}

export type Tap = 'embeddings' | 'attention-input' | 'attention-output' | 'block-output';

/** Tensors given to a hook are borrowed: `tf.keep(tf.clone(x))` holds on to one. */
export interface Hooks {
  /** Sees activations, [rows, dim]. The attention output is taken before it joins the residual stream. */
  tap?(point: Tap, layer: number, x: tf.Tensor2D): void;
  /** May change the output of the linear layer with this parameter prefix, such as `blocks.0.attention.output.`. */
  linear?(name: string, input: tf.Tensor2D, output: tf.Tensor2D): tf.Tensor2D;
  /** Takes over a layer's attention, given its heads before rotation. `usual` does what the layer would have done. */
  attend?(layer: number, heads: Heads, usual: () => tf.Tensor4D): tf.Tensor4D;
  /** Is offered the total and the largest attention that each key got, [batch, keyHeads, slots], by dense layers. */
  columns?(layer: number, compute: () => { sums: tf.Tensor3D; peaks: tf.Tensor3D }): void;
  /** Is told by sparse layers, for each whole sequence, the pairs kept per head and those of dense attention: [batch]. */
  pairs?(layer: number, kept: tf.Tensor, all: tf.Tensor): void;
}

/** With more rows than this, kernel calls are a small share of a step's time. */
const mostStepRows = 64;

/** Whether this is a short, even decoding step in which no hook looks at a block's branches or its linear layers. */
export function isPlainStep({ layout, cache, random, keyBias, hooks }: Pass): boolean {
  if (!cache || random || keyBias || hooks?.tap || hooks?.linear) return false;
  return layout.rows <= mostStepRows && layout.rows === layout.batch * layout.length;
}
