import * as tf from '../kernels/tf';
import { share } from './by-sequence';

/** Tensors worked out from some weights, kept for as long as those stay as they are. */
export class Memo<Value extends Record<string, tf.Tensor | undefined>> {
  /**
   * Holding a view of each weight makes its identity a safe test: a backend updates a weight in place only while
   * nothing else holds its memory.
   */
  private known?: { views: tf.Tensor[]; ids: object[]; value: Value };

  /** The result is borrowed, and valid until the weights change. */
  get(weights: readonly tf.Tensor[], compute: () => Value): Value {
    if (this.known?.ids.every((id, i) => id === weights[i].dataId)) return this.known.value;
    this.dispose();
    const value = tf.tidy(() => {
      const entries = Object.entries(compute()).map(([name, x]) => [name, x && share(x)]);
      return Object.fromEntries(entries);
    }) as Value;
    const views = weights.map((weight) => tf.keep(tf.reshape(weight, [-1])));
    this.known = { views, ids: weights.map(({ dataId }) => dataId), value };
    return value;
  }

  dispose(): void {
    tf.dispose([this.known?.views, this.known?.value as tf.TensorContainer]);
    this.known = undefined;
  }
}
