/**
 * HSTU's layer (Zhai et al., "Actions Speak Louder than Words: Trillion-Parameter Sequential Transducers for Generative
 * Recommendations", 2024).
 *
 * A pair's weight is silu(q · k + bias) with no softmax, so it can say how strong an interest is. The bias is learned for
 * the pair's distance, and for the time from the key's event to the one that the query predicts. The sum is normalised and
 * gated, which takes the place of a feed-forward network. Time grows with length squared, and memory with length.
 *
 * The official code divides the weights by the greatest length. The norm that follows undoes that, so it is left out.
 */
import { gapClasses } from '../../data/gaps';
import { integer } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { activate, dropout, normalise } from '../../ops/feed-forward';
import { attendPointwise } from '../../ops/hstu';
import { rotate } from '../../ops/rotary';
import type { Parameters } from '../parameters';
import { Linear } from '../parts';
import type { Pass } from '../pass';
import { keysOf } from './multi-head';
import { type Attention, defineAttention, type Host } from './types';

export interface HSTUAttentionOptions {
  type: 'hstu';
  /** The distances that have a bias of their own. Longer ones share the last. Default 256. */
  distances?: number;
}

class Transducer implements Attention {
  private readonly parts: Record<'query' | 'key' | 'value' | 'gate', Linear>;
  private readonly output: Linear;
  private readonly bias: tf.Variable;

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    distances: number,
  ) {
    const width = host.heads * host.headDim;
    const part = (name: string) => new Linear(parameters.scope(name), host.dim, width, { bias: host.bias });
    this.parts = { query: part('query'), key: part('key'), value: part('value'), gate: part('gate') };
    this.output = new Linear(parameters.scope('output'), width, host.dim, { bias: host.outputBias });
    this.bias = parameters.add('relativeBias', [distances + gapClasses], { std: 0.02 });
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    const { layer, heads, headDim, frequencies } = this.host;
    const { layout, times } = pass;
    const headsOf = (part: Linear) => layout.split(activate(part.forward(x, pass), 'silu'), heads);
    const turn = (part: tf.Tensor4D) => (frequencies ? rotate(part, layout.angles(frequencies)) : part);
    const { k, v, positions } = keysOf(layer, turn(headsOf(this.parts.key)), headsOf(this.parts.value), pass);
    const keyPositions = tf.reshape(tf.slice(positions, 0, [-1, 1]), [layout.batch, -1]);
    const unknown = ({ shape }: tf.Tensor) => tf.fill(shape, -1, 'int32');
    const places = {
      queryPositions: layout.positions,
      keyPositions,
      queryTimes: times?.asked ?? unknown(layout.positions),
      keyTimes: times?.at ?? unknown(keyPositions),
    };
    const sums = attendPointwise({ q: turn(headsOf(this.parts.query)), k, v, bias: this.bias, ...places }, pass.window);
    const normal = normalise(layout.merge(sums), tf.ones([heads * headDim]), undefined, {
      epsilon: 1e-4,
      center: true,
    });
    const gated = activate(this.parts.gate.forward(x, pass), 'silu', normal);
    return this.output.forward(dropout(gated, this.host.dropout, pass.random), pass);
  }
}

export const hstu = defineAttention({
  supports: { causal: true, bidirectional: false, cache: true },
  unsupported: 'its biases are for earlier events only',
  options: { distances: v.optional(v.pipe(integer(), v.maxValue(2 ** 16, 'at most 65536')), 256) },
  create: (parameters, host, { distances }) => new Transducer(parameters, host, distances),
});
