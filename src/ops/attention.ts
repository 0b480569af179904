import { flag, instance, integer, parseOptions, positive, rate } from '../data/options';
import { mix32 } from '../data/random';
import * as v from '../data/valibot';
import { withoutGradient } from '../kernels/autodiff';
import { AttentionColumns, type AttentionInputs, FusedAttention } from '../kernels/definitions/attention';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

/** The settings of exact attention that are not tensors. */
export interface AttendSettings {
  /** A query sees no key after its own position. Default false. */
  causal?: boolean;
  /** A query sees only keys fewer than this many positions away, its own included. Default: no limit. */
  window?: number;
  /** Multiplies the scores. Default 1/√headDim. */
  scale?: number;
  /** The share of attention weights to drop, rounded to a multiple of 1/2048. Default 0. */
  dropout?: number;
  /** Fixes the dropout mask. Default: a new mask for each call. */
  seed?: number;
}

export interface AttentionOptions extends AttendSettings {
  /** bool [batch, keys], true for a real token. A padded key is never seen, and a padded query gives zeros. */
  mask?: tf.Tensor;
  /** [batch, keys] or [batch, keyHeads, keys], added to each key's scores. Differentiable. */
  bias?: tf.Tensor;
}

export interface Attended {
  /** [batch, heads, queries, valueDim] */
  out: tf.Tensor4D;
  /** [batch, heads, queries]: the log of each softmax's denominator, or at most -1e30 for a query that sees nothing. */
  lse: tf.Tensor3D;
}

export function checkInputs({ q, k, v, bias, queryPositions, keyPositions }: AttentionInputs): Shapes {
  const shapes = new Shapes('attention')
    .check('q', q, ['batch', 'heads', 'queries', 'headDim'])
    .check('k', k, ['batch', 'keyHeads', 'keys', 'headDim'])
    .check('v', v, ['batch', 'keyHeads', 'keys', 'valueDim'])
    .optional('bias', bias, ['batch', 'keyHeads', 'keys'])
    .optional('queryPositions', queryPositions, ['batch', 'queries'], 'int32')
    .optional('keyPositions', keyPositions, ['batch', keyPositions?.shape[1] === 1 ? 1 : 'keyHeads', 'keys'], 'int32')
    .nonEmpty();
  const { heads, keyHeads } = shapes.sizes;
  if (heads % keyHeads !== 0) shapes.fail(`the ${heads} query heads must be a multiple of the ${keyHeads} key heads`);
  return shapes;
}

/** The kernel's attributes. */
export function attrsOf(headDim: number, { causal = false, window = 0, scale, dropout = 0, seed = 0 }: AttendSettings) {
  return {
    causal,
    window: Math.min(window, 2 ** 24),
    scale: scale ?? headDim ** -0.5,
    rate: dropout,
    seed: mix32(seed),
  };
}

/** Exact attention masked by positions, with its log-sum-exp. Both results are differentiable. */
export function attend(inputs: AttentionInputs, settings: AttendSettings): Attended {
  const { headDim } = checkInputs(inputs).sizes;
  const [out, lse] = FusedAttention.run(inputs, attrsOf(headDim, settings));
  return { out: out as tf.Tensor4D, lse: lse as tf.Tensor3D };
}

/**
 * How much attention each key got in `attend(inputs, settings)`, whose `lse` this takes, without building the map.
 * Both are [batch, keyHeads, keys], over all queries of the heads that share the key head.
 */
export function attentionColumns(
  inputs: AttentionInputs,
  lse: tf.Tensor,
  settings: AttendSettings,
): { sums: tf.Tensor3D; peaks: tf.Tensor3D } {
  const { headDim } = checkInputs(inputs).check('lse', lse, ['batch', 'heads', 'queries']).sizes;
  const attrs = attrsOf(headDim, { ...settings, dropout: 0 });
  const { v: _, ...scoring } = inputs;
  const [sums, peaks] = withoutGradient(() => AttentionColumns.run({ ...scoring, lse }, attrs));
  return { sums: sums as tf.Tensor3D, peaks: peaks as tf.Tensor3D };
}

/** int32 [batch, length]: each real token's rank among the real tokens of its row, and -1 for padding. */
export function positionsOfMask(mask: tf.Tensor): tf.Tensor2D {
  return withoutGradient(() =>
    tf.tidy(() => {
      const real = tf.cast(mask, 'float32');
      return tf.cast(tf.sub(tf.mul(tf.cumsum(real, 1), real), 1), 'int32') as tf.Tensor2D;
    }),
  );
}

const tensor = () => instance<tf.Tensor>((value) => value instanceof tf.Tensor, 'a tensor');
const optionEntries = {
  causal: v.optional(flag()),
  window: v.optional(integer()),
  scale: v.optional(positive()),
  dropout: v.optional(rate()),
  seed: v.optional(integer(0), () => Math.floor(Math.random() * 2 ** 32)),
  mask: v.optional(tensor()),
  bias: v.optional(tensor()),
};

/**
 * Exact softmax attention, differentiable, in memory that grows linearly with length.
 *
 * With fewer queries than keys, the queries are the last tokens of the sequence. With fewer key heads than query
 * heads, consecutive query heads share one.
 *
 * @param q [batch, heads, queries, headDim]
 * @param k [batch, keyHeads, keys, headDim]
 * @param values [batch, keyHeads, keys, valueDim]
 * @returns [batch, heads, queries, valueDim]
 */
export function attention(q: tf.Tensor, k: tf.Tensor, values: tf.Tensor, options: AttentionOptions = {}): tf.Tensor4D {
  const { mask, bias, ...settings } = parseOptions('attention', optionEntries, options);
  const shapes = checkInputs({ q, k, v: values })
    .optional('mask', mask, ['batch', 'keys'], 'bool')
    .optional('bias', bias, bias?.rank === 3 ? ['batch', 'keyHeads', 'keys'] : ['batch', 'keys']);
  const { queries, keys, keyHeads } = shapes.sizes;
  const ordered = Boolean(settings.causal || settings.window);
  if (ordered && queries > keys)
    shapes.fail(`causal or windowed attention needs no more queries than keys, but got ${queries} and ${keys}`);
  return tf.tidy(() => {
    const positions = mask && positionsOfMask(mask);
    // Unordered attention between two lengths is cross-attention, where the mask says nothing about the queries.
    const maskedQueries = ordered || queries === keys;
    const inputs = {
      q,
      k,
      v: values,
      bias: bias?.rank === 2 ? tf.tile(tf.expandDims(bias, 1), [1, keyHeads, 1]) : bias,
      queryPositions: positions && maskedQueries ? tf.slice(positions, [0, keys - queries]) : undefined,
      keyPositions: positions && tf.expandDims(positions, 1),
    };
    return attend(inputs, settings).out;
  });
}
