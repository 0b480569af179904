/** The gradients of one optimizer step, added up over its batches. */

import { addTo, valueAndGradients } from '../kernels/autodiff';
import * as tf from '../kernels/tf';
import { type RowGradient, type RowReader, sumRowGradients, TouchedRows } from './touched-rows';

/** Its tensors belong to the `tf.tidy` that it is used in. */
export class Gradients {
  /** By parameter name. */
  readonly dense = new Map<string, tf.Tensor>();
  /** The tables that were read through the `RowReader`. A loss must read a table that way always or never. */
  readonly sparse = new Map<string, RowGradient>();

  constructor(private readonly variables: Map<string, tf.Variable>) {}

  /** Adds the gradients of a loss, and gives its value. */
  add(loss: (read: RowReader) => tf.Scalar): tf.Scalar {
    const touched = new TouchedRows();
    const variables = [...this.variables];
    const { value, gradients } = valueAndGradients(
      () => loss(touched.read),
      () => [...this.variables.values(), ...touched.reads.map(({ copy }) => copy)],
    );
    for (const [i, [name, variable]] of variables.entries()) {
      const parts = touched.reads.flatMap(({ table, ids }, j) => {
        const rows = gradients[variables.length + j];
        return table === variable && rows ? [{ ids, rows }] : [];
      });
      const gradient = gradients[i];
      if (gradient && parts.length > 0) throw new Error(`The loss reads "${name}" both whole and by rows.`);
      if (gradient) addTo(this.dense, name, gradient);
      if (parts.length > 0) this.addRows(name, parts);
    }
    return value;
  }

  private addRows(name: string, parts: RowGradient[]): void {
    const earlier = this.sparse.get(name);
    const all = earlier ? [earlier, ...parts] : parts;
    this.sparse.set(name, sumRowGradients(all));
    tf.dispose(all.map(({ rows }) => rows));
  }
}
