import * as tf from '../../kernels/tf';
import { rotate } from '../../ops/rotary';
import type { Parameters } from '../parameters';
import { Linear, Norm } from '../parts';
import type { Heads, Keys, Pass } from '../pass';
import { projectHeads } from './project-heads';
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

  /** `project`, with the queries and keys turned by their positions. */
  projectTurned(x: tf.Tensor2D, pass: Pass): Heads {
    const { heads, keyHeads, frequencies, headNorm, queryScale = 1 } = this.host;
    if (headNorm || queryScale !== 1) return this.turned(this.project(x, pass), pass);
    const [q, k, v] = projectHeads(x, pass, [
      { linear: this.query, heads, frequencies },
      { linear: this.key, heads: keyHeads, frequencies },
      { linear: this.value, heads: keyHeads },
    ]);
    return { q, k, v };
  }

  protected turned({ q, k, v }: Heads, { layout }: Pass): Heads {
    const angles = this.host.frequencies && layout.angles(this.host.frequencies);
    return angles ? { q: rotate(q, angles), k: rotate(k, angles), v } : { q, k, v };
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
    const mix = ({ q, k, v }: Heads) => this.mechanism(q, this.keys(k, v, pass), pass);
    if (!pass.hooks?.attend) return this.combine(mix(this.projectTurned(x, pass)), pass);
    const heads = this.project(x, pass);
    const usual = () => mix(this.turned(heads, pass));
    return this.combine(pass.hooks.attend(this.host.layer, heads, usual) ?? usual(), pass);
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
export function keysOf(layer: number, k: tf.Tensor4D, v: tf.Tensor4D, { layout, cache }: Pass, exact = false): Keys {
  return (
    cache?.append(layer, k, v, layout, exact) ?? {
      k,
      v,
      positions: tf.reshape(layout.positions, [layout.batch, 1, layout.length]),
    }
  );
}
