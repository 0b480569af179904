import * as tf from '../../../kernels/tf';
import { share } from '../../by-sequence';

/** Tensors worked out from some weights, kept for as long as those stay as they are. */
export class Memo<Value extends Record<string, tf.Tensor | undefined>> {
  /**
   * Holding a share of each weight makes its identity a safe test: a backend updates a weight in place only while
   * nothing else holds its memory.
   */
  private known?: { weights: tf.Tensor[]; value: Value };

  /** The result is borrowed, and valid until the weights change. */
  get(weights: readonly tf.Tensor[], compute: () => Value): Value {
    if (this.known?.weights.every(({ dataId }, i) => dataId === weights[i].dataId)) return this.known.value;
    this.dispose();
    const value = tf.tidy(() => {
      const entries = Object.entries(compute()).map(([name, x]) => [name, x && share(x)]);
      return Object.fromEntries(entries);
    }) as Value;
    this.known = { weights: weights.map(share), value };
    return value;
  }

  dispose(): void {
    tf.dispose([this.known?.weights, this.known?.value as tf.TensorContainer]);
    this.known = undefined;
  }
}
