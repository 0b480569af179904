import { describe } from '../data/options';
import * as tf from '../kernels/tf';
import '../kernels/composite';

/**
 * Checks the tensors given to an op against named axes. The first use of a name fixes its size for the later ones:
 *
 *     const shapes = new Shapes('linear');
 *     shapes.check('x', x, ['rows', 'in']).check('weight', weight, ['out', 'in']);
 */
export class Shapes {
  readonly sizes: Record<string, number> = {};

  constructor(private readonly op: string) {}

  check(name: string, tensor: tf.Tensor, axes: (string | number)[], dtype: tf.DataType = 'float32'): this {
    if (!(tensor instanceof tf.Tensor)) this.fail(`${name} must be a tensor, but got ${describe(tensor)}`);
    if (tensor.dtype !== dtype)
      this.fail(`${name} must be ${dtype}, but it is ${tensor.dtype}. Convert it with tf.cast`);
    // Every op of a decoding step passes here, so the usual path allocates nothing.
    let fits = tensor.shape.length === axes.length;
    for (let i = 0; fits && i < axes.length; i++) fits = tensor.shape[i] === (this.sizeOf(axes[i]) ?? tensor.shape[i]);
    if (!fits) {
      const wanted = axes.map((axis) =>
        typeof axis === 'string' && axis in this.sizes ? `${axis}=${this.sizes[axis]}` : axis,
      );
      this.fail(`${name} must have the shape [${wanted.join(', ')}], but it has [${tensor.shape.join(', ')}]`);
    }
    for (let i = 0; i < axes.length; i++) if (typeof axes[i] === 'string') this.sizes[axes[i]] = tensor.shape[i];
    return this;
  }

  optional(name: string, tensor: tf.Tensor | undefined, axes: (string | number)[], dtype?: tf.DataType): this {
    return tensor === undefined ? this : this.check(name, tensor, axes, dtype);
  }

  /** Refuses an axis of size 0. */
  nonEmpty(): this {
    for (const axis in this.sizes)
      if (this.sizes[axis] === 0) this.fail(`the axis "${axis}" is empty; it needs a size of at least 1`);
    return this;
  }

  private sizeOf(axis: string | number): number | undefined {
    return typeof axis === 'number' ? axis : this.sizes[axis];
  }

  fail(problem: string): never {
    throw new Error(`${this.op}: ${problem}.`);
  }
}
