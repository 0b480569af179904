/**
 * The `local` option: exact attention over the nearest tokens, beside any method. The window has projections of its
 * own, since some methods have no queries or keys to share. The method's output joins the window's softmax as one more
 * key, whose score each head learns, so a query falls back on the method when nothing nearby matches it.
 */
import * as tf from '../../kernels/tf';
import { attend } from '../../ops/attention';
import type { Parameters } from '../parameters';
import type { Pass } from '../pass';
import { keysOf, Projections } from './multi-head';
import type { Attention, Host } from './types';

export interface LocalOption {
  /** Joins exact attention over the keys fewer than this many positions away. Default: none. */
  local?: number;
}

export class WithLocalWindow implements Attention {
  readonly tokenTable?: Attention['tokenTable'];
  private readonly projections: Projections;
  /** [heads]: the method's score, less the log of the window, so that the two start with equal shares. */
  private readonly score: tf.Variable;

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    private readonly method: Attention,
    private readonly window: number,
  ) {
    this.projections = new Projections(parameters, host);
    this.score = parameters.add('methodScore', [host.heads], { fill: 0 });
    this.tokenTable = method.tokenTable?.bind(method);
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const far = this.method.forward(x, pass);
    const { layer, heads, causal, dropout } = this.host;
    const { layout, random } = pass;
    const own = this.projections.projectTurned(x, pass);
    // The layer's own place in the cache is the method's.
    const { k, v, positions } = keysOf(-1 - layer, own.k, own.v, pass);
    const { out, lse } = attend(
      { q: own.q, k, v, queryPositions: layout.positions, keyPositions: positions },
      {
        causal,
        window: Math.min(this.window, pass.window ?? Infinity),
        ...(random && { dropout, seed: random.bits() }),
      },
    );
    const rival = tf.reshape(tf.add(this.score, Math.log(this.window)), [heads, 1]);
    // Padding has a log-sum-exp of -Infinity.
    const nearShare = tf.expandDims<tf.Tensor4D>(tf.sigmoid(tf.sub(tf.maximum(lse, -1e30), rival)), 3);
    const farShare = tf.sub(1, tf.mean(layout.merge(nearShare), 1, true));
    return tf.add(this.projections.combine(tf.mul(out, nearShare), pass), tf.mul(far, farShare));
  }
}
