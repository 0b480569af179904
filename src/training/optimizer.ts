import { AdamW, SumOfSquares } from '../kernels/definitions/adamw';
import * as tf from '../kernels/tf';
import '../kernels/composite';
import { gatherRows, writeRows } from '../ops/rows';
import { type Bundle, bundled, decays, join, split } from './bundles';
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

const parts = ['mean', 'square'];
const keyOf = (bundle: Bundle) => bundle.map(([name]) => name).join();

/**
 * AdamW with clipping by global norm. Of a table with a sparse gradient, the rows that were not read keep their values
 * and moments as they are.
 */
export class Optimizer {
  /** Each parameter that has had a gradient has its two moments either here, as `mean.NAME` and `square.NAME`, */
  private readonly loose = new Map<string, tf.Tensor>();
  /** or in its bundle of the latest step. */
  private readonly held = new Map<string, { bundle: Bundle; moments: tf.Tensor[] }>();

  constructor(
    private readonly variables: Map<string, tf.Variable>,
    private readonly settings: Settings,
  ) {}

  /** `mean.NAME` and `square.NAME`, to be saved or restored. They are valid until the next step. */
  get moments(): Map<string, tf.Tensor> {
    for (const key of this.held.keys()) this.loosen(key);
    return this.loose;
  }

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
    const variables = [...this.variables];
    const bundles = [
      ...bundled(variables.filter(([name]) => dense.has(name) && !sparse.has(name))),
      ...variables.filter(([name]) => sparse.has(name)).map((one) => [one]),
    ];
    const keys = bundles.map(keyOf);
    for (const key of this.held.keys()) if (!keys.includes(key)) this.loosen(key);
    return tf.tidy(() => {
      const gradients = bundles.map((bundle) =>
        join(bundle.flatMap(([name]) => sparse.get(name)?.rows ?? dense.get(name) ?? [])),
      );
      const squares = gradients.map((x) => SumOfSquares.run({ x }, {}));
      const norm = tf.div<tf.Scalar>(tf.sqrt(squares.length > 0 ? tf.addN(squares) : 0), count);
      const factor = clipNorm > 0 ? tf.div(clipNorm / count, tf.maximum(norm, clipNorm)) : tf.scalar(1 / count);
      const scale = tf.where(tf.isFinite(tf.add(norm, loss)), factor, tf.scalar(0));
      for (const [i, bundle] of bundles.entries()) {
        const [[name, first]] = bundle;
        const kept = decays(first) ? 1 - rate * weightDecay : 1;
        const apply = ([value, mean, square]: tf.Tensor[]) =>
          AdamW.run({ value, gradient: gradients[i], mean, square, scale }, { ...attrs, kept });
        const earlier = this.held.get(keys[i])?.moments ?? this.gather(bundle);
        tf.tidy(() => {
          const [state, some] = [[join(bundle.map(([, value]) => value)), ...earlier], sparse.get(name)];
          const [updated, ...moments] = some ? onRows(state, some.ids, apply) : apply(state);
          for (const [j, value] of split(updated, bundle).entries()) bundle[j][1].assign(value);
          this.held.set(keys[i], { bundle, moments: moments.map(tf.keep) });
        });
        tf.dispose(earlier);
      }
      return norm;
    });
  }

  dispose(): void {
    tf.dispose([...this.loose.values(), ...[...this.held.values()].flatMap(({ moments }) => moments)]);
    this.loose.clear();
    this.held.clear();
  }

  /** Takes a bundle's moments from the loose ones. Those that are not there start at 0. */
  private gather(bundle: Bundle): tf.Tensor[] {
    return parts.map((part) => {
      const own = bundle.map(([name, { shape }]) => this.loose.get(`${part}.${name}`) ?? tf.fill(shape, 0));
      const flat = join(own);
      for (const [name] of bundle) this.loose.delete(`${part}.${name}`);
      tf.dispose(own.filter((one) => one !== flat));
      return flat;
    });
  }

  private loosen(key: string): void {
    const { bundle = [], moments = [] } = this.held.get(key) ?? {};
    this.held.delete(key);
    for (const [i, flat] of moments.entries()) {
      for (const [j, one] of split(flat, bundle).entries()) this.loose.set(`${parts[i]}.${bundle[j][0]}`, tf.keep(one));
      if (bundle.length > 1) flat.dispose();
    }
  }
}
