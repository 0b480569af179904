import { treeShape } from '../../../kernels/definitions/treeformer';
import { isRecording } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { imbalance, type Routed, type Routes, route, type Trees } from '../../../ops/treeformer';
import type { Parameters } from '../../parameters';
import type { Linear } from '../../parts';
import type { Hooks, Keys, Pass } from '../../pass';
import type { Host } from '../types';

export interface TreeHooks extends Hooks {
  /** Sees the leaves that a layer's tokens reached. */
  routed?(layer: number, routes: Routes): void;
}

/**
 * A layer's decision trees, one for each key head (eq. 2). Each level has parameters of its own, so a taller tree
 * takes over a shorter one's levels by name and draws only the new ones.
 */
export class Router {
  readonly branching: number[];
  private readonly levels: { weight: tf.Variable; bias: tf.Variable }[];

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    private readonly settings: { branching: number[]; frozen: boolean; balance: number },
  ) {
    const { keyHeads, headDim } = host;
    this.branching = settings.branching;
    this.levels = treeShape(this.branching).levels.map(({ width, perNode }, level) => ({
      weight: parameters.add(`${level}.weight`, [keyHeads, width * perNode, headDim], { std: headDim ** -0.5 }),
      // A vector, so that weight decay passes it by.
      bias: parameters.add(`${level}.bias`, [keyHeads * width * perNode], { fill: 0 }),
    }));
  }

  route(q: tf.Tensor4D, keys: Keys, pass: Pass): Routes {
    const { frozen, balance } = this.settings;
    const learning = isRecording() && !frozen && this.levels.some(({ weight }) => weight.trainable);
    const trees = this.levels.length > 0 ? this.trees() : undefined;
    const descend = (x: tf.Tensor, positions: tf.Tensor) =>
      trees ? route(x, positions, trees, learning) : atRoot(x, positions);
    const routes = {
      queries: descend(q, tf.expandDims(pass.layout.positions, 1)),
      keys: descend(keys.k, keys.positions),
    };
    for (const { member } of [routes.queries, routes.keys]) {
      if (member && balance > 0) pass.penalties?.push(tf.mul(imbalance(member), balance / 2));
    }
    return this.report(routes, pass);
  }

  /**
   * Routes x [rows, dim] without projecting it, by folding each projection into the splits:
   * w·(Wx + c) + b = (wW)·x + (w·c + b).
   */
  routeFolded(x: tf.Tensor2D, query: Linear, key: Linear, pass: Pass): Routes {
    const { heads, keyHeads, headDim, dim } = this.host;
    const [tokens, positions] = [pass.layout.split(x, 1), tf.expandDims(pass.layout.positions, 1)];
    const trees = this.trees();
    const descend = (projection: Linear, count: number) => {
      const [weight, bias] = [trees.weight, trees.bias].map((part) =>
        tf.reshape(tf.tile(tf.reshape(part, [keyHeads, -1]), [1, count / keyHeads]), [count, ...part.shape.slice(1)]),
      );
      const shift = projection.bias && tf.sum(tf.mul(weight, tf.reshape(projection.bias, [count, 1, headDim])), 2);
      return route(tokens, positions, {
        branching: this.branching,
        weight: tf.matMul(weight, tf.reshape(projection.matrix(), [count, headDim, dim])),
        bias: shift ? tf.add(bias, shift) : bias,
      });
    };
    return this.report({ queries: descend(query, heads), keys: descend(key, keyHeads) }, pass);
  }

  /** Whether a hook wants to see the leaves of all the pass's keys. */
  isWatched({ hooks }: { hooks?: TreeHooks }): boolean {
    return Boolean(hooks?.routed);
  }

  trees(): Trees {
    const weights = this.levels.map(({ weight }) => weight);
    const biases = this.levels.map(({ bias }) => tf.reshape(bias, [this.host.keyHeads, -1]));
    return { branching: this.branching, weight: tf.concat(weights, 1), bias: tf.concat(biases, 1) };
  }

  private report(routes: Routes, { hooks }: { hooks?: TreeHooks }): Routes {
    hooks?.routed?.(this.host.layer, routes);
    return routes;
  }
}

/** A tree of height 0 has every real token in its one leaf. */
function atRoot(x: tf.Tensor, positions: tf.Tensor): Routed {
  return { leaves: tf.minimum(positions, tf.zeros(x.shape.slice(0, 3), 'int32')) };
}
