import * as tf from '../../kernels/tf';
import { rotate } from '../../ops/rotary';
import type { Parameters } from '../parameters';
import { Linear, Norm } from '../parts';
import type { Heads, Keys, Pass } from '../pass';
import type { Attention, Host } from './types';

/**
 * The part of attention that a paper replaces: from queries [batch, heads, length, headDim], at the layout's positions,
 * and keys, cached ones included, to outputs shaped like the queries.
 */
export type Mechanism = (q: tf.Tensor4D, keys: Keys, pass: Pass) => tf.Tensor4D;

/** From tokens to heads, and back. */
export class Projections {
  readonly query: Linear;
  readonly key: Linear;
  readonly value: Linear;
  readonly output: Linear;
  readonly norms: { query?: Norm; key?: Norm; value?: Norm } = {};

  constructor(
    parameters: Parameters,
    readonly host: Host,
  ) {
    const { dim, heads, keyHeads, headDim, bias } = host;
    this.query = new Linear(parameters.scope('query'), dim, heads * headDim, { bias });
    this.key = new Linear(parameters.scope('key'), dim, keyHeads * headDim, { bias });
    this.value = new Linear(parameters.scope('value'), dim, keyHeads * headDim, { bias });
    this.output = new Linear(parameters.scope('output'), heads * headDim, dim, { bias: host.outputBias });
    for (const part of ['query', 'key'] as const)
      if (host.headNorm) this.norms[part] = new Norm(parameters.scope(`${part}Norm`), host.headNorm);
  }

  /** The heads before rotation. Their scores need no scale but 1 / √headDim, so a mechanism need not know the model. */
  project(x: tf.Tensor2D, pass: Pass): Heads {
    return { q: this.headsOf('query', x, pass), k: this.headsOf('key', x, pass), v: this.headsOf('value', x, pass) };
  }

  /** One part of `project`. */
  headsOf(part: 'query' | 'key' | 'value', x: tf.Tensor2D, pass: Pass): tf.Tensor4D {
    const { heads, keyHeads, headDim, queryScale = 1 } = this.host;
    return tf.tidy(() => {
      let rows = this[part].forward(x, pass);
      const norm = this.norms[part];
      if (norm) rows = tf.reshape(norm.forward(tf.reshape(rows, [-1, headDim])), rows.shape);
      if (part === 'query' && queryScale !== 1) rows = tf.mul(rows, queryScale);
      return pass.layout.split(rows, part === 'query' ? heads : keyHeads);
    });
  }

  /** From the heads' outputs to the layer's, [rows, dim]. */
  combine(out: tf.Tensor4D, pass: Pass): tf.Tensor2D {
    return this.output.forward(pass.layout.merge(out), pass);
  }
}

/**
 * Projections, heads, rotary positions and the cache around a mechanism. Types built on this have the same parameter
 * names, so one can replace another in a trained model.
 */
export class MultiHead extends Projections implements Attention {
  constructor(
    parameters: Parameters,
    host: Host,
    private readonly mechanism: Mechanism,
  ) {
    super(parameters, host);
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const { layer, frequencies } = this.host;
    const { layout, hooks } = pass;
    const heads = this.project(x, pass);
    const usual = () => {
      const turn = (part: tf.Tensor4D) => (frequencies ? rotate(part, layout.angles(frequencies)) : part);
      return this.mechanism(turn(heads.q), this.keys(turn(heads.k), heads.v, pass), pass);
    };
    return this.combine(hooks?.attend?.(layer, heads, usual) ?? usual(), pass);
  }

  /** If this pass is exact attention over the ordinary cache: how far back a query sees. */
  denseReach(_pass: Pass): number | undefined {
    return undefined;
  }

  /** What the mechanism gets, given this pass's rotated keys and its values. */
  protected keys(k: tf.Tensor4D, v: tf.Tensor4D, pass: Pass): Keys {
    return keysOf(this.host.layer, k, v, pass);
  }
}

/** The keys that this pass's queries may draw on: the new ones, after any that are cached. */
export function keysOf(layer: number, k: tf.Tensor4D, v: tf.Tensor4D, { layout, cache }: Pass): Keys {
  return (
    cache?.append(layer, k, v, layout) ?? {
      k,
      v,
      positions: tf.reshape(layout.positions, [layout.batch, 1, layout.length]),
    }
  );
}
