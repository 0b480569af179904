/** Typed handles on named tfjs kernels. A definition gives the name and gradient; each backend folder adds a form. */
import * as tf from './tf';

export type Inputs = Record<string, tf.Tensor | undefined>;
export type Outputs = tf.Tensor | tf.Tensor[];
export type NoAttrs = Record<string, never>;

export interface Kernel<I extends Inputs, A extends object, O extends Outputs> {
  readonly name: string;
  run(inputs: I, attrs: A): O;
}

export interface Gradient<I extends Inputs, A, O> {
  /** The inputs that `compute` reads. Only these are kept alive until the backward pass. */
  inputs: (keyof I & string)[];
  /** The outputs that it reads, by position. */
  outputs?: boolean[];
  /** Returns each input's gradient, or a function that gives it, to be called only if that gradient is wanted. */
  compute(dy: O, inputs: I, attrs: A, outputs: tf.Tensor[]): { [Name in keyof I]?: tf.Tensor | (() => tf.Tensor) };
}

/** The name of every kernel that all backends must have. */
export const kernelNames: string[] = [];

// tfjs saves a fixed list of inputs for the gradient, so while it records, an optional input that was left out is
// replaced by an empty stand-in, and this attribute lists them.
interface Absences {
  absentInputs?: string[];
}

/** The inputs as the caller gave them, without stand-ins. */
export function givenInputs<I extends Inputs>(inputs: object, attrs: object | undefined): I {
  const absent = (attrs as Absences | undefined)?.absentInputs;
  return (absent ? Object.fromEntries(Object.entries(inputs).filter(([name]) => !absent.includes(name))) : inputs) as I;
}

export function defineKernel<I extends Inputs, A extends object, O extends Outputs = tf.Tensor>(
  name: string,
  gradient?: Gradient<I, A, O>,
): Kernel<I, A, O> {
  kernelNames.push(name);
  if (gradient) registerGradient(name, gradient);
  return handleOf(name, gradient);
}

/** A kernel that only stands for a run of others. It has no gradient, and a backend may go without it. */
export function defineShortcut<I extends Inputs, A extends object, O extends Outputs>(name: string) {
  return {
    ...handleOf<I, A, O>(name),
    available: () => !isRecording() && Boolean(tf.getKernel(name, tf.getBackend())),
  };
}

function handleOf<I extends Inputs, A extends object, O extends Outputs>(
  name: string,
  gradient?: Gradient<I, A, O>,
): Kernel<I, A, O> {
  return {
    name,
    run(inputs, attrs) {
      const given: tf.NamedTensorMap = {};
      for (const key in inputs) {
        const tensor = inputs[key];
        if (tensor) given[key] = tensor;
      }
      const absentInputs = gradient && isRecording() ? gradient.inputs.filter((key) => !given[key]) : [];
      if (absentInputs.length === 0) return tf.engine().runKernel<O>(name, given, attrs as tf.NamedAttrMap);
      const standIn = tf.zeros([0]);
      for (const key of absentInputs) given[key] = standIn;
      try {
        return tf.engine().runKernel<O>(name, given, { ...attrs, absentInputs });
      } finally {
        standIn.dispose();
      }
    },
  };
}

function registerGradient<I extends Inputs, A, O>(kernelName: string, gradient: Gradient<I, A, O>): void {
  tf.registerGradient({
    kernelName,
    inputsToSave: gradient.inputs,
    outputsToSave: gradient.outputs,
    gradFunc(dy, saved, attrs) {
      const inputs = givenInputs<I>(Object.fromEntries(gradient.inputs.map((key, i) => [key, saved[i]])), attrs);
      const results = gradient.compute(dy as O, inputs, attrs as A, saved.slice(gradient.inputs.length));
      const lazy: Record<string, () => tf.Tensor> = {};
      for (const [key, result] of Object.entries(results)) {
        if (result) lazy[key] = typeof result === 'function' ? result : () => result;
      }
      return lazy;
    },
  });
}

/** Whether operations are being recorded for a gradient. */
export function isRecording(): boolean {
  const { gradientDepth, kernelDepth } = tf.engine().state;
  return gradientDepth > 0 && kernelDepth === 0;
}

/** Whether the backend's tensors can be read at once and at little cost. */
export const inMainMemory = () => ['native', 'wasm', 'cpu'].includes(tf.getBackend());
