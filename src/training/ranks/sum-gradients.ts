/** Adding up a step's gradients over the ranks. */
import * as tf from '../../kernels/tf';
import { Gradients } from '../gradients';
import { sumRowGradients } from '../touched-rows';
import { bytesOf, gatherValues, world } from './world';

/** Sums over targets rather than means, so adding them up weights each rank by its real tokens. */
export interface StepSums {
  gradients: Gradients;
  loss: tf.Scalar;
  count: number;
}

export const tensorsOf = ({ gradients: { dense, sparse }, loss }: StepSums) => [
  loss,
  ...dense.values(),
  ...Array.from(sparse.values(), ({ rows }) => rows),
];

/** One all-reduce for all of them. A rank that lacks one of the gradients adds zeros. */
async function sumDense(wanted: [string, tf.Variable][], { dense }: Gradients) {
  const buffer = new Float32Array(wanted.reduce((length, [, { size }]) => length + size, 0));
  let end = 0;
  const parts = wanted.map(([name, { size, shape }]) => {
    end += size;
    return { name, shape, values: buffer.subarray(end - size, end) };
  });
  for (const { name, values } of parts) values.set((await dense.get(name)?.data<'float32'>()) ?? []);
  world().sum('summing gradients', buffer);
  return parts;
}

/** Every rank's rows of a table, so that what is sent does not grow with the table. */
async function gatherSparse([name, { shape }]: [string, tf.Variable], { sparse }: Gradients) {
  const own = sparse.get(name);
  const [ids, rows] = [own?.ids, await own?.rows.data()].map((values) =>
    world().gather('summing gradients', bytesOf(values)),
  );
  const parts = ids.map(({ buffer, byteOffset, length }, rank) => ({
    ids: new Int32Array(buffer, byteOffset, length / 4),
    values: new Float32Array(rows[rank].slice().buffer),
    shape: [length / 4, ...shape.slice(1)],
  }));
  return { name, parts: parts.filter((part) => part.ids.length > 0) };
}

/** The sums of all ranks, alike on each. This rank's own are disposed. */
export async function sumOverRanks(own: StepSums, variables: Map<string, tf.Variable>): Promise<StepSums> {
  try {
    const listed = [...variables];
    const placesIn = (held: Map<string, unknown>) => listed.flatMap(([name], i) => (held.has(name) ? [i] : []));
    const [loss] = await own.loss.data();
    const all = gatherValues('a training step', {
      loss,
      count: own.count,
      dense: placesIn(own.gradients.dense),
      sparse: placesIn(own.gradients.sparse),
    });
    // A weight that no rank has a gradient for must stay without one, or it would decay.
    const anyHas = (kind: 'dense' | 'sparse') => {
      const places = new Set(all.flatMap((one) => one[kind]));
      return listed.filter((_, i) => places.has(i));
    };
    const dense = await sumDense(anyHas('dense'), own.gradients);
    const sparse = [];
    for (const table of anyHas('sparse')) sparse.push(await gatherSparse(table, own.gradients));

    const gradients = new Gradients(variables);
    for (const { name, values, shape } of dense) gradients.dense.set(name, tf.tensor(values.slice(), shape));
    for (const { name, parts } of sparse) {
      const theirs = parts.map(({ ids, values, shape }) => ({ ids, rows: tf.tensor(values, shape) }));
      gradients.sparse.set(name, sumRowGradients(theirs));
      tf.dispose(theirs.map(({ rows }) => rows));
    }
    const total = (figure: 'loss' | 'count') => all.reduce((sum, one) => sum + one[figure], 0);
    return { gradients, loss: tf.scalar(total('loss')), count: total('count') };
  } finally {
    tf.dispose(tensorsOf(own));
  }
}
