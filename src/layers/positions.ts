/** Positions that are added to the embeddings. */
import * as tf from '../kernels/tf';
import { gatherRows } from '../ops/rows';
import type { Initializer, Parameters } from './parameters';

/** From positions below `maxLength` to their vectors, [rows, dim]. */
export type PositionTable = (positions: Int32Array) => tf.Tensor2D;

/** The parameters that grow with `maxLength`, and that a longer model can fill by repeating their rows. */
export const repeatablePositions = ['positions', 'positions.coarse'];

/**
 * A learned vector for each position. With `axialPeriod`, the axial positions of Reformer's official code: positions
 * are laid out in rows of that length, and a vector is its row's half followed by its column's.
 */
export function learnPositions(
  parameters: Parameters,
  { dim, maxLength, axialPeriod: period }: { dim: number; maxLength: number; axialPeriod?: number },
  initializer: Initializer,
): PositionTable {
  if (period === undefined) {
    const table = parameters.add('positions', [maxLength, dim], initializer);
    return (positions) => gatherRows(table, positions);
  }
  const coarse = parameters.add('positions.coarse', [Math.ceil(maxLength / period), Math.ceil(dim / 2)], initializer);
  const fine = parameters.add('positions.fine', [period, Math.floor(dim / 2)], initializer);
  return (positions) => {
    const rows = positions.map((position) => Math.floor(position / period));
    const columns = positions.map((position) => position % period);
    return tf.concat([gatherRows(coarse, rows), gatherRows(fine, columns)], 1);
  };
}
