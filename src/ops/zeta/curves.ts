/**
 * The search along several Z-order curves at once. One curve jumps: two near points on either side of a cell's edge have
 * everything else in that cell between them, and the longer the sequence, the more that is. Curves whose grids are
 * shifted against each other jump in different places.
 */
import { withoutGradient } from '../../kernels/autodiff';
import type { WindowAttrs } from '../../kernels/definitions/zeta/z-order';
import * as tf from '../../kernels/tf';
import { linear } from '../feed-forward';
import { nearestKeys, type SortedKeys, zOrderCodes } from './z-order';

export interface Curves {
  keyDim: number;
  curves: number;
}

/** Trained points lie several units from the origin, where tanh is flat. Saved models rely on these three. */
const shrink = 1 / 8;
const mostShift = 0.4;
const goldenRatio = (1 + Math.sqrt(5)) / 2;

/** Curve c reads the channels from the c-th on, each with a shift of its own. */
function framesOf({ keyDim, curves }: Curves, width: number): [weight: tf.Tensor, bias: tf.Tensor] {
  const weight = new Float32Array(curves * keyDim * width);
  const bias = new Float32Array(curves * keyDim);
  for (let row = 0; row < bias.length; row++) {
    weight[row * width + ((Math.floor(row / keyDim) + row) % keyDim)] = shrink;
    bias[row] = mostShift * (2 * (((row + 1) * goldenRatio) % 1) - 1);
  }
  return [tf.tensor2d(weight, [bias.length, width]), tf.tensor1d(bias)];
}

/**
 * The codes of x [batch, heads, length, width] on every curve: int32 [batch, heads · curves, length], in the order of
 * key head, then curve, then the heads that share the key head. A single curve has the plain grid.
 */
export function curveCodes(x: tf.Tensor, keyHeads: number, settings: Curves): tf.Tensor {
  const { keyDim, curves } = settings;
  if (curves === 1) return zOrderCodes(x, keyDim);
  const [batch, heads, length, width] = x.shape;
  return withoutGradient(() =>
    tf.tidy(() => {
      const points = linear(tf.reshape(x, [-1, width]), ...framesOf(settings, width));
      const codes = zOrderCodes(tf.reshape(points, [batch * keyHeads, -1, curves, keyDim]), keyDim);
      return tf.reshape(tf.transpose(codes, [0, 2, 1]), [batch, heads * curves, length]);
    }),
  );
}

/**
 * int32 [batch, heads, queries, curves · neighbours]: `nearestKeys` of q [batch, heads, queries, width] on each curve in
 * turn. A key that several curves find is listed as often, which favours the keys that are truly near.
 */
export function nearestOnCurves(
  list: SortedKeys,
  q: tf.Tensor,
  lengths: tf.Tensor,
  { keyDim, curves, ...window }: Curves & WindowAttrs,
): tf.Tensor {
  const [batch, heads, queries] = q.shape;
  const keyHeads = (list.order.shape[1] as number) / curves;
  const found = nearestKeys(list, curveCodes(q, keyHeads, { keyDim, curves }), lengths, window);
  if (curves === 1) return found;
  return withoutGradient(() => {
    const byCurve = tf.reshape(found, [batch * keyHeads, curves, -1, window.neighbours]);
    return tf.reshape(tf.transpose(byCurve, [0, 2, 1, 3]), [batch, heads, queries, -1]);
  });
}
