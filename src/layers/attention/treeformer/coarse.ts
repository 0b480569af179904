/** Treeformer's coarse attention (eq. 4). It has no pair weights, so attention dropout has nothing to act on. */

import { treeShape } from '../../../kernels/definitions/treeformer';
import { isRecording } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { mixNodeMeans, type Routes } from '../../../ops/treeformer';
import type { Parameters } from '../../parameters';
import type { Cache, LayerState, Pass } from '../../pass';
import { keysOf, MultiHead } from '../multi-head';
import type { Host } from '../types';
import type { Router } from './router';

/** All that decoding remembers, whatever the length: each node's sum of values and their count. */
class NodeTotals implements LayerState {
  constructor(public totals?: tf.Tensor) {}

  get bytes(): number {
    return 4 * (this.totals?.size ?? 0);
  }

  fork(sequences: readonly number[]): NodeTotals {
    const { totals } = this;
    return new NodeTotals(totals && tf.keep(tf.tidy(() => tf.gather(totals, [...sequences]))));
  }

  dispose(): void {
    this.totals?.dispose();
  }
}

type Mix = (v: tf.Tensor4D, routes: Routes, pass: Pass) => tf.Tensor4D;

function nodeMix(parameters: Parameters, { heads, layer, causal }: Host, branching: number[]): Mix {
  const depth = branching.length + 1;
  const alphas = Array.from({ length: depth }, (_, level) =>
    parameters.add(`${level}.alpha`, [heads], { fill: 1 / depth }),
  );
  return (v, routes, { cache, window }) => {
    if (window !== undefined)
      throw new Error("Coarse treeformer attention keeps running means, which have no window. Use variant: 'fine'.");
    const state = cache?.state(layer, () => new NodeTotals());
    const inputs = { v, alpha: tf.stack(alphas, 1), past: state?.totals };
    const { out, totals } = mixNodeMeans(inputs, routes, { branching, causal });
    if (state) {
      state.dispose();
      state.totals = tf.keep(totals);
    }
    return out;
  };
}

/** A view of a cache that stores no keys, and hands back only the new ones. */
const withoutKeys = (cache: Cache): Cache => ({
  append: (layer, k, v, layout) => keysOf(layer, k, v, { layout }),
  state: (layer, create) => cache.state(layer, create),
});

export class CoarseAttention extends MultiHead {
  private readonly mix: Mix;

  constructor(
    parameters: Parameters,
    host: Host,
    private readonly router: Router,
  ) {
    const mix = nodeMix(parameters.scope('tree'), host, router.branching);
    super(parameters, host, (q, keys, pass) => mix(keys.v, router.route(q, keys, pass), pass));
    this.mix = mix;
  }

  override forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const { layout, cache } = pass;
    if (!this.folds(pass)) return super.forward(x, { ...pass, cache: cache && withoutKeys(cache) });
    const v = layout.split(this.value.forward(x, pass), this.host.keyHeads);
    const mixed = this.mix(v, this.router.routeFolded(x, this.query, this.key, pass), pass);
    return this.output.forward(layout.merge(mixed), pass);
  }

  /**
   * Whether to skip the query and key projections. Folding costs as much as projecting one token for each split, and
   * needs queries and keys to be plain linear functions of the input that nothing else looks at.
   */
  private folds({ layout, hooks }: Pass): boolean {
    const { splits } = treeShape(this.router.branching);
    const { frequencies, headNorm, queryScale = 1 } = this.host;
    const plain = !(isRecording() || frequencies || headNorm || queryScale !== 1 || hooks?.linear || hooks?.attend);
    return plain && splits > 0 && layout.rows > splits;
  }
}
