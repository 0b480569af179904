import { AdamW } from '../kernels/definitions/adamw';
import * as tf from '../kernels/tf';
import '../kernels/composite';
import { gatherRows, writeRows } from '../ops/rows';
import type { Gradients } from './gradients';
import type { FitSettings } from './options';

type Schedule = Pick<FitSettings, 'learningRate' | 'warmupSteps' | 'schedule' | 'decayTo'>;
type Settings = Pick<FitSettings, 'beta1' | 'beta2' | 'epsilon' | 'weightDecay' | 'clipNorm'>;

/** The rate for `step`, counted from 1, of `steps`. */
export function learningRateAt(
  step: number,
  steps: number,
  { learningRate, warmupSteps, schedule, decayTo }: Schedule,
): number {
  if (step <= warmupSteps) return (learningRate * step) / warmupSteps;
  if (schedule === 'constant') return learningRate;
  const done = Math.min(1, (step - warmupSteps) / (steps - warmupSteps));
  const left = schedule === 'linear' ? 1 - done : (1 + Math.cos(Math.PI * done)) / 2;
  return learningRate * (decayTo + (1 - decayTo) * left);
}

/** The tables with `change` applied to some of their rows. */
function onRows(tables: tf.Tensor[], rows: Int32Array, change: (parts: tf.Tensor[]) => tf.Tensor[]): tf.Tensor[] {
  const ids = tf.tensor1d(rows, 'int32');
  return change(tables.map((table) => gatherRows(table, ids))).map((part, i) => writeRows(tables[i], part, ids));
}

/**
 * AdamW with clipping by global norm. Its moments are keyed by parameter name, so they can be saved.
 * Of a table with a sparse gradient, the rows that were not read keep their values and moments as they are.
 */
export class Optimizer {
  /** `mean.NAME` and `square.NAME` for each parameter that has had a gradient. */
  readonly moments = new Map<string, tf.Tensor>();

  constructor(
    private readonly variables: Map<string, tf.Variable>,
    private readonly settings: Settings,
  ) {}

  /**
   * Takes step number `step`, counted from 1, and returns the norm of the mean gradient. If that or the loss is not
   * finite, nothing changes. Nothing is read from the device.
   * @param gradients Those of `loss`, which is a sum over `count` targets.
   */
  update(
    { dense, sparse }: Pick<Gradients, 'dense' | 'sparse'>,
    loss: tf.Scalar,
    count: number,
    step: number,
    rate: number,
  ): tf.Scalar {
    const { beta1, beta2, epsilon, weightDecay, clipNorm } = this.settings;
    const correction = Math.sqrt(1 - beta2 ** step);
    const attrs = { beta1, beta2, epsilon: epsilon * correction, stepSize: (rate * correction) / (1 - beta1 ** step) };
    return tf.tidy(() => {
      const all = [...dense.values(), ...Array.from(sparse.values(), ({ rows }) => rows)];
      const squares = all.map((gradient) => tf.tidy(() => tf.sum(tf.square(gradient))));
      const norm = tf.div<tf.Scalar>(tf.sqrt(tf.addN([tf.scalar(0), ...squares])), count);
      const factor = clipNorm > 0 ? tf.div(clipNorm / count, tf.maximum(norm, clipNorm)) : tf.scalar(1 / count);
      const scale = tf.where(tf.isFinite(tf.add(norm, loss)), factor, tf.scalar(0));
      for (const [name, value] of this.variables) {
        const some = sparse.get(name);
        const gradient = some?.rows ?? dense.get(name);
        if (!gradient) continue;
        const keys = [`mean.${name}`, `square.${name}`];
        const [mean, square] = keys.map((key) => this.moments.get(key) ?? tf.fill(value.shape, 0));
        const kept = value.rank >= 2 ? 1 - rate * weightDecay : 1;
        const apply = ([value, mean, square]: tf.Tensor[]) =>
          AdamW.run({ value, gradient, mean, square, scale }, { ...attrs, kept });
        const state = [value, mean, square];
        const [updated, ...moments] = some ? onRows(state, some.ids, apply) : apply(state);
        value.assign(updated);
        tf.dispose([updated, mean, square]);
        for (const [i, key] of keys.entries()) this.moments.set(key, tf.keep(moments[i]));
      }
      return norm;
    });
  }

  dispose(): void {
    tf.dispose([...this.moments.values()]);
    this.moments.clear();
  }
}
