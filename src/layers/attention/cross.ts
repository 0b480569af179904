import type * as tf from '../../kernels/tf';
import { Layout } from '../layout';
import type { Parameters } from '../parameters';
import type { Keys, Pass, SourceStates } from '../pass';
import { denseMechanism } from './dense';
import { keysOf, type Mechanism, MultiHead } from './multi-head';
import type { Host } from './types';

/**
 * Dense attention from a decoder's tokens to all of an encoder's states. Nothing is rotated, since a position in one
 * sequence says nothing about the other.
 */
export class CrossAttention extends MultiHead {
  private readonly dense: Mechanism;

  constructor(parameters: Parameters, host: Host) {
    const dense = denseMechanism({ ...host, causal: false });
    super(parameters, host, dense);
    this.dense = dense;
  }

  /** This layer's keys and values of the source. */
  read({ states, lengths }: SourceStates): Keys {
    const layout = Layout.packed(lengths);
    const [k, v] = (['key', 'value'] as const).map((part) => this.headsOf(part, states, { layout }));
    return keysOf(this.host.layer, k, v, { layout });
  }

  override forward(x: tf.Tensor2D, { source, layout, random }: Pass): tf.Tensor2D {
    if (!source) throw new Error("A decoder's blocks need the encoder's states.");
    const keys = 'states' in source ? this.read(source) : source.keys[this.host.layer];
    // A window or a hook is about the decoder's own tokens.
    const pass = { layout, random };
    return this.combine(this.dense(this.headsOf('query', x, pass), keys, pass), pass);
  }
}
