import * as tf from '../../kernels/tf';
import { rotate } from '../../ops/rotary';
import type { Parameters } from '../parameters';
import { Linear } from '../parts';
import type { Heads, Keys, Pass } from '../pass';
import type { Attention, Host } from './types';

/**
 * The part of attention that a paper replaces: from queries [batch, heads, length, headDim], at the layout's positions,
 * and keys, cached ones included, to outputs shaped like the queries.
 */
export type Mechanism = (q: tf.Tensor4D, keys: Keys, pass: Pass) => tf.Tensor4D;

/**
 * Projections, heads, rotary positions and the cache around a mechanism. Types built on this have the same parameter
 * names, so one can replace another in a trained model.
 */
export class MultiHead implements Attention {
  readonly query: Linear;
  readonly key: Linear;
  readonly value: Linear;
  readonly output: Linear;

  constructor(
    parameters: Parameters,
    readonly host: Host,
    private readonly mechanism: Mechanism,
  ) {
    const { dim, heads, keyHeads, headDim, bias } = host;
    this.query = new Linear(parameters.scope('query'), dim, heads * headDim, { bias });
    this.key = new Linear(parameters.scope('key'), dim, keyHeads * headDim, { bias });
    this.value = new Linear(parameters.scope('value'), dim, keyHeads * headDim, { bias });
    this.output = new Linear(parameters.scope('output'), heads * headDim, dim, { bias: host.outputBias });
  }

  project(x: tf.Tensor2D, pass: Pass): Heads {
    const { heads, keyHeads } = this.host;
    const split = (projection: Linear, count: number) =>
      tf.tidy(() => pass.layout.split(projection.forward(x, pass), count));
    return { q: split(this.query, heads), k: split(this.key, keyHeads), v: split(this.value, keyHeads) };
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

  /** From the heads' outputs to the layer's, [rows, dim]. */
  combine(out: tf.Tensor4D, pass: Pass): tf.Tensor2D {
    return this.output.forward(pass.layout.merge(out), pass);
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
