/** The small parts of a transformer. Each works on tokens as rows, [rows, dim]. */
import * as tf from '../kernels/tf';
import { type ActivationName, activate, addAlike, linear, normalise } from '../ops/feed-forward';
import type { Adaptable, Parameters } from './parameters';
import type { Pass } from './pass';

export class Linear implements Adaptable {
  /** [outputs, inputs] */
  readonly weight: tf.Variable;
  readonly bias?: tf.Variable;
  /** See lora.ts. */
  lora?: { a: tf.Variable; b: tf.Variable; scale: number };

  /** The default `std` keeps activations at one scale whatever the width. */
  constructor(
    private readonly parameters: Parameters,
    inputs: number,
    outputs: number,
    { bias = true, std = (3 * inputs) ** -0.5 } = {},
  ) {
    parameters.linears.set(parameters.prefix, this);
    this.weight = parameters.add('weight', [outputs, inputs], { std });
    if (bias) this.bias = parameters.add('bias', [outputs], { fill: 0 });
  }

  forward(x: tf.Tensor2D, pass?: Pass): tf.Tensor2D {
    const { weight, bias, lora } = this;
    const y = lora
      ? tf.tidy(() => addAlike(linear(x, weight, bias), linear(tf.mul(linear(x, lora.a), lora.scale), lora.b)))
      : linear(x, weight, bias);
    return pass?.hooks?.linear?.(this.parameters.prefix, x, y) ?? y;
  }

  adapt(rank: number, scale: number): void {
    const [outputs, inputs] = this.weight.shape;
    const a = this.parameters.add('loraA', [rank, inputs], { std: (3 * inputs) ** -0.5 });
    this.lora = { a, b: this.parameters.add('loraB', [outputs, rank], { fill: 0 }), scale };
  }

  matrix(): tf.Tensor {
    const { weight, lora } = this;
    return lora ? tf.tidy(() => tf.add(weight, tf.matMul(tf.mul(lora.b, lora.scale), lora.a))) : tf.clone(weight);
  }
}

export interface NormConfig {
  dim: number;
  norm: 'layer' | 'rms';
  normEpsilon: number;
}

export class Norm {
  readonly weight: tf.Variable;
  readonly bias?: tf.Variable;

  constructor(
    parameters: Parameters,
    private readonly config: NormConfig,
  ) {
    this.weight = parameters.add('weight', [config.dim], { fill: 1 });
    if (config.norm === 'layer') this.bias = parameters.add('bias', [config.dim], { fill: 0 });
  }

  forward(x: tf.Tensor2D): tf.Tensor2D {
    return normalise(x, this.weight, this.bias, {
      epsilon: this.config.normEpsilon,
      center: this.config.norm === 'layer',
    });
  }
}

/** The gated activations, and the function that each applies to its gate. */
const gates = { swiglu: 'silu', geglu: 'gelu-tanh' } as const;

export const ungated = (name: FeedForwardConfig['activation']): ActivationName =>
  name === 'swiglu' || name === 'geglu' ? gates[name] : name;

export interface FeedForwardConfig {
  dim: number;
  ffnDim: number;
  activation: ActivationName | keyof typeof gates;
  ffnBias: boolean;
}

/** down(activation(up(x))), or with a gate down(activation(gate(x)) · up(x)). */
export class FeedForward {
  readonly up: Linear;
  readonly gate?: Linear;
  readonly down: Linear;
  readonly activation: ActivationName;

  constructor(parameters: Parameters, { dim, ffnDim, activation, ffnBias: bias }: FeedForwardConfig) {
    this.activation = ungated(activation);
    if (activation in gates) this.gate = new Linear(parameters.scope('gate'), dim, ffnDim, { bias });
    this.up = new Linear(parameters.scope('up'), dim, ffnDim, { bias });
    this.down = new Linear(parameters.scope('down'), ffnDim, dim, { bias });
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    return tf.tidy(() => {
      const up = this.up.forward(x, pass);
      const hidden = this.gate
        ? activate(this.gate.forward(x, pass), this.activation, up)
        : activate(up, this.activation);
      return this.down.forward(hidden, pass);
    });
  }
}
