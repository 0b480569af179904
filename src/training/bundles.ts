/** Small parameters are updated end to end as one vector, since a call for each would cost more than its arithmetic. */
import { JoinFlat, SplitFlat } from '../kernels/definitions/adamw';
import type * as tf from '../kernels/tf';

const [small, largestBundle] = [2 ** 16, 2 ** 20];

/** Parameters by name. One alone keeps its shape. */
export type Bundle = readonly (readonly [string, tf.Variable])[];

export const decays = ({ rank }: tf.Tensor) => rank >= 2;

/** All of a bundle decay, or none. */
export function bundled(variables: Bundle): Bundle[] {
  const all: Bundle[] = variables.filter(([, { size }]) => size > small).map((one) => [one]);
  for (const decaying of [true, false]) {
    let [current, room]: [Bundle[number][], number] = [[], 0];
    for (const one of variables.filter(([, variable]) => variable.size <= small && decays(variable) === decaying)) {
      if (one[1].size >= room) {
        [current, room] = [[], largestBundle];
        all.push(current);
      }
      current.push(one);
      room -= one[1].size;
    }
  }
  return all;
}

export const join = (parts: readonly tf.Tensor[]) =>
  parts.length === 1 ? parts[0] : JoinFlat.run(Object.fromEntries(parts.entries()), {});

export const split = (flat: tf.Tensor, bundle: Bundle) =>
  bundle.length === 1 ? [flat] : SplitFlat.run({ flat }, { shapes: bundle.map(([, { shape }]) => shape) });
