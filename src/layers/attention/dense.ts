/**
 * Exact softmax attention (Vaswani et al., "Attention Is All You Need", 2017).
 * Time grows with length squared, and memory with length.
 */

import { integer } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { attend, attentionColumns } from '../../ops/attention';
import type { Parameters } from '../parameters';
import { type Mechanism, MultiHead } from './multi-head';
import { defineAttention, type Host } from './types';

export interface DenseOptions {
  type: 'dense';
  /** A query sees only keys fewer than this many positions away. Default: no limit. */
  window?: number;
}

export function denseMechanism(host: Host, window = Infinity): Mechanism {
  return (q, keys, { layout, random, hooks, keyBias, window: limit = Infinity }) => {
    const { keyHeads } = host;
    const bias = keyBias && tf.squeeze(layout.split(tf.tile(keyBias, [1, keyHeads]), keyHeads), [3]);
    const inputs = { q, k: keys.k, v: keys.v, bias, queryPositions: layout.positions, keyPositions: keys.positions };
    const reach = Math.min(window, limit);
    const settings = {
      causal: host.causal,
      window: Number.isFinite(reach) ? reach : undefined,
      ...(random && { dropout: host.dropout, seed: random.bits() }),
    };
    const { out, lse } = attend(inputs, settings);
    hooks?.columns?.(host.layer, () => attentionColumns(inputs, lse, settings));
    return out;
  };
}

export class DenseMultiHead extends MultiHead {
  constructor(
    parameters: Parameters,
    host: Host,
    readonly window?: number,
  ) {
    super(parameters, host, denseMechanism(host, window));
  }

  override denseReach(): number {
    return this.window ?? Infinity;
  }
}

export const dense = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: { window: v.optional(integer()) },
  create: (parameters, host, { window }) => new DenseMultiHead(parameters, host, window),
});
