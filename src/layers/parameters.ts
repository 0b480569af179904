import { deriveSeed, Random } from '../data/random';
import { valueLimit } from '../data/storage/safetensors';
import { formatOf, storedBytes } from '../kernels/compact';
import * as tf from '../kernels/tf';

/** How a new parameter starts: drawn from a normal distribution, or all one value. */
export type Initializer = { std: number } | { fill: number };

export interface ParameterOptions {
  seed: number;
  /** Gives a parameter's value in place of its initializer. The tensor becomes the parameter's. */
  source?: (name: string, shape: number[]) => tf.Tensor | undefined;
  /** Makes the variable, for an owner that keeps its own list, such as a `tf.layers.Layer`. */
  makeVariable?: (name: string, initial: tf.Tensor) => tf.Variable;
}

/** A linear layer, as those see it who give it an adapter or fold one in. */
export interface Adaptable {
  adapt(rank: number, scale: number): void;
  /** The matrix that the layer multiplies by, adapter included. The caller owns it. */
  matrix(): tf.Tensor;
}

/**
 * The named variables of a model. Parts take a scope and add to it, so that names follow the nesting:
 * `blocks.0.attention.query.weight`. A starting value depends on the seed and the name alone, so changing one part
 * leaves the others as they were.
 */
export class Parameters {
  constructor(
    private readonly options: ParameterOptions,
    /** This scope's name with a final dot, or nothing at the root. */
    readonly prefix = '',
    /** Every variable under the root, whichever scope added it. */
    readonly all = new Map<string, tf.Variable>(),
    /** Every linear layer under the root, by its prefix. */
    readonly linears = new Map<string, Adaptable>(),
    private readonly dependents: { dispose(): void }[] = [],
  ) {}

  scope(name: string): Parameters {
    return new Parameters(this.options, `${this.prefix}${name}.`, this.all, this.linears, this.dependents);
  }

  /** A seed of this scope's own, for randomness that is not a parameter. */
  get seed(): number {
    return deriveSeed(this.options.seed, this.prefix);
  }

  add(localName: string, shape: number[], initializer: Initializer): tf.Variable {
    const name = this.prefix + localName;
    if (this.all.has(name)) throw new Error(`The parameter "${name}" is defined twice.`);
    if (tf.util.sizeFromShape(shape) >= valueLimit)
      throw new Error(
        `"${name}" would have the shape [${shape}], but a weight must have fewer than 2^30 values. Use smaller sizes.`,
      );
    const initial = this.options.source?.(name, shape) ?? this.draw(name, shape, initializer);
    const variable = this.options.makeVariable?.(name, initial) ?? tf.variable(initial);
    initial.dispose();
    this.all.set(name, variable);
    return variable;
  }

  /** Disposes of something along with the variables, such as tensors worked out from them. */
  own<T extends { dispose(): void }>(dependent: T): T {
    this.dependents.push(dependent);
    return dependent;
  }

  /** The variables that training changes, by name. */
  trainable(): Map<string, tf.Variable> {
    return new Map([...this.all].filter(([, variable]) => variable.trainable));
  }

  /** The number of values in all variables. */
  get size(): number {
    return [...this.all.values()].reduce((sum, variable) => sum + variable.size, 0);
  }

  /** The memory that they take. */
  get bytes(): number {
    return [...this.all.values()].reduce((sum, variable) => sum + storedBytes(variable.size, formatOf(variable)), 0);
  }

  dispose(): void {
    for (const variable of this.all.values()) variable.dispose();
    this.all.clear();
    for (const dependent of this.dependents) dependent.dispose();
  }

  private draw(name: string, shape: number[], initializer: Initializer): tf.Tensor {
    const values = new Float32Array(tf.util.sizeFromShape(shape));
    if ('fill' in initializer) return tf.tensor(values.fill(initializer.fill), shape);
    const random = new Random(deriveSeed(this.options.seed, name));
    for (let i = 0; i < values.length; i++) values[i] = initializer.std * random.normal();
    return tf.tensor(values, shape);
  }
}
