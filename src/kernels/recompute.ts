/** Trading time for memory: a step goes on the tape as one node, and is computed again when its gradient is due. */

import { addTo, onOwnTape, valueAndGradients, withoutGradient } from './autodiff';
import { isRecording } from './kernel';
import * as tf from './tf';

let recomputing = false;

/** Runs `loss`, in which a model's blocks keep no activations if `wanted`. */
export function withRecomputation<T>(wanted: boolean, loss: () => T): T {
  const outer = recomputing;
  recomputing = wanted;
  try {
    return loss();
  } finally {
    recomputing = outer;
  }
}

export const wantsRecomputation = () => recomputing && isRecording();

/**
 * Runs `compute` as a recorded pass would, but keeps no activation. Also gives the trainable variables that the results
 * have a gradient for: the others must get none, not zeros, or an optimizer would decay them.
 */
export function rehearse(compute: () => tf.Tensor[]): { results: tf.Tensor[]; variables: tf.Variable[] } {
  return onOwnTape((tape) => {
    const results = tf.tidy(compute);
    const needed = new Set(results);
    for (const { inputs, outputs } of tape.reverse()) {
      if (!outputs.some((output) => output.dtype === 'float32' && needed.has(output))) continue;
      for (const input of Object.values(inputs)) needed.add(input);
    }
    const variables = [...needed].filter((tensor) => tensor instanceof tf.Variable);
    return { results, variables: variables.filter(({ trainable }) => trainable) };
  });
}

/** The gradients of variables and other shared tensors, added up over the parts of a step. */
export class GradientSums {
  private readonly sums = new Map<tf.Tensor, tf.Tensor>();

  /**
   * Computes a part again and takes `dys`, one for each of its results, back through it. Adds to the sums of
   * `variables`, and gives its first result and the gradient of x.
   */
  pullBack(
    compute: (x: tf.Tensor2D) => tf.Tensor[],
    x: tf.Tensor2D,
    dys: readonly tf.Tensor[],
    variables: readonly tf.Tensor[],
  ): { result: tf.Tensor2D; dx: tf.Tensor2D } {
    const kept: tf.Tensor[] = [];
    try {
      const { value, gradients } = valueAndGradients(() => {
        const results = compute(x);
        kept.push(tf.keep(withoutGradient(() => tf.clone(results[0]))));
        return results.map((y, i) => tf.sum<tf.Scalar>(tf.mul(y, dys[i]))).reduce((a, b) => tf.add(a, b));
      }, [x, ...variables]);
      value.dispose();
      for (const [i, gradient] of gradients.slice(1).entries()) if (gradient) addTo(this.sums, variables[i], gradient);
      return { result: tf.clone(kept[0]) as tf.Tensor2D, dx: (gradients[0] ?? tf.zerosLike(x)) as tf.Tensor2D };
    } finally {
      tf.dispose(kept);
    }
  }

  of(variable: tf.Tensor): tf.Tensor {
    return this.sums.get(variable) ?? tf.zerosLike(variable);
  }
}

export interface Step {
  name: string;
  x: tf.Tensor;
  variables: readonly tf.Variable[];
  /** Further inputs. `gradient` gets the tape's own references to them, and sums their gradients like a variable's. */
  shared?: readonly tf.Tensor[];
  outputs: tf.Tensor[];
  /** What `gradient` needs. The tape holds its own references. */
  saved: readonly tf.Tensor[];
  /** From each output's gradient to that of x, leaving those of the variables in `sums`. */
  gradient(dys: tf.Tensor[], saved: tf.Tensor[], sums: GradientSums, shared: tf.Tensor[]): tf.Tensor;
}

/** Puts a step that was computed off the tape on it. `tf.customGrad` would allow only one output. */
export function recordStep({ name, x, variables, shared = [], outputs, saved, gradient }: Step): void {
  const { state } = tf.engine();
  const [held, heldShared] = [saved, shared].map((all) =>
    withoutGradient(() => all.map((tensor) => tf.keep(tf.clone(tensor)))),
  );
  state.activeTape.push({
    id: state.nextTapeNodeId++,
    kernelName: name,
    inputs: Object.fromEntries([x, ...variables, ...shared].entries()),
    outputs,
    saved: [...held, ...heldShared],
    gradient(dys) {
      const gradients = tf.tidy(() => {
        const sums = new GradientSums();
        const all = outputs.map(({ shape }, i) => dys[i] ?? tf.zeros(shape));
        return [gradient(all, held, sums, heldShared), ...[...variables, ...heldShared].map((input) => sums.of(input))];
      });
      return Object.fromEntries(gradients.map((result, i) => [i, () => result]));
    },
  });
}
