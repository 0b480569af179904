/** What training needs from the tfjs tape and that tfjs does not offer. */
import * as tf from './tf';

type Tape = ReturnType<typeof tf.engine>['state']['activeTape'];

/** Runs `compute` unrecorded: no gradient flows through its results. */
export function withoutGradient<T>(compute: () => T): T {
  const { state } = tf.engine();
  state.kernelDepth++;
  try {
    return compute();
  } finally {
    state.kernelDepth--;
  }
}

/** Runs `use` while a new tape records, and then frees what that tape saved. Any outer recording goes on afterwards. */
export function onOwnTape<T>(use: (tape: Tape) => T): T {
  const { state } = tf.engine();
  const outer = { activeTape: state.activeTape, gradientDepth: state.gradientDepth, kernelDepth: state.kernelDepth };
  const tape: Tape = [];
  try {
    Object.assign(state, { activeTape: tape, gradientDepth: 1, kernelDepth: 0 });
    return use(tape);
  } finally {
    Object.assign(state, outer);
    for (const node of tape) tf.dispose(node.saved);
  }
}

/** Adds `part`, which it takes over, to the sum under `key`. */
export function addTo<Key>(sums: Map<Key, tf.Tensor>, key: Key, part: tf.Tensor): void {
  const earlier = sums.get(key);
  sums.set(key, earlier ? tf.add(earlier, part) : part);
  if (earlier) tf.dispose([earlier, part]);
}

/**
 * The value of `loss` and its gradient for each source, undefined where the loss does not depend on it.
 *
 * `tf.grads` keeps every activation and every intermediate gradient until it ends. This frees each as soon as it has
 * been used, which about halves peak memory and lets the backward pass reuse buffers that are still in cache.
 * @param given The sources, or a function that lists them once the loss has run.
 */
export function valueAndGradients(
  loss: () => tf.Scalar,
  given: readonly tf.Tensor[] | (() => readonly tf.Tensor[]),
): { value: tf.Scalar; gradients: (tf.Tensor | undefined)[] } {
  return onOwnTape((tape) =>
    tf.tidy(() => {
      const value = tf.tidy(loss);
      tf.engine().state.gradientDepth = 0;
      const sources = typeof given === 'function' ? given() : given;
      const gradients = backpropagate(tape, value, sources);
      return { value, gradients: sources.map((source) => gradients.get(source.id)) };
    }),
  );
}

function backpropagate(tape: Tape, value: tf.Scalar, sources: readonly tf.Tensor[]): Map<number, tf.Tensor> {
  const dependent = new Set(sources.map((source) => source.id));
  for (const node of tape) {
    if (!Object.values(node.inputs).some((input) => dependent.has(input.id))) continue;
    for (const output of node.outputs) if (output.dtype === 'float32') dependent.add(output.id);
  }
  const gradients = new Map<number, tf.Tensor>([[value.id, tf.scalar(1)]]);
  for (let i = tape.length - 1; i >= 0; i--) {
    const node = tape[i];
    const dys = node.outputs.map((output) => (dependent.has(output.id) ? gradients.get(output.id) : undefined));
    if (dys.some(Boolean)) {
      const wanted = Object.entries(node.inputs).filter(([, input]) => dependent.has(input.id));
      const parts = tf.tidy(() => {
        const byInput = node.gradient?.(node.outputs.map(({ shape, dtype }, j) => dys[j] ?? tf.fill(shape, 0, dtype)));
        return wanted.map(([name]) => {
          if (!byInput?.[name])
            throw new Error(`The kernel ${node.kernelName} has no gradient for its input "${name}".`);
          return tf.clone(byInput[name]()); // a gradient function may hand back its own argument
        });
      });
      for (const [j, [, { id }]] of wanted.entries()) addTo(gradients, id, parts[j]);
      tf.dispose(dys);
    }
    tf.dispose(node.saved);
  }
  return gradients;
}
