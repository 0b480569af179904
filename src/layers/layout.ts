import { MergeHeads, SplitHeads } from '../kernels/definitions/rows';
import * as tf from '../kernels/tf';
import { positionsOfMask } from '../ops/attention';
import { type Angles, anglesOf, anglesOnHost } from '../ops/rotary';
import { takeAlong } from '../ops/selection';

const fewPositions = 16;

/** What the host knows of a packed batch without reading the device. */
export interface Packing {
  /** [batch · length], as in `Layout.positions` */
  positions: Int32Array;
  /** [rows]: the position of each row */
  rowPositions: Int32Array;
  /** [batch + 1]: sequence i has the rows from offsets[i] up to offsets[i + 1] */
  offsets: Int32Array;
}

/**
 * Where a batch's tokens are. Activations are rows, [rows, dim]; attention sees them in padded slots,
 * [batch, heads, length, headDim]. A packed layout has rows for real tokens only, so padding costs no arithmetic.
 *
 * A layout holds tensors: make it inside the `tf.tidy` that uses it.
 */
export class Layout {
  private readonly angleTables = new Map<Float32Array, Angles>();

  private constructor(
    readonly batch: number,
    readonly length: number,
    readonly rows: number,
    /** int32 [batch, length]: each slot's position in its sequence, or -1 for padding */
    readonly positions: tf.Tensor2D,
    readonly packing?: Packing,
    private readonly indices?: { rowOfSlot: tf.Tensor; slotOfRow: tf.Tensor },
  ) {}

  /** One row for every slot, real or not. `mask` is bool [batch, length]. */
  static padded(batch: number, length: number, mask?: tf.Tensor): Layout {
    if (!mask) return Layout.packed(new Array(batch).fill(length));
    return new Layout(batch, length, batch * length, positionsOfMask(mask));
  }

  /** The sequences' rows one after another. `positionOf` defaults to counting each sequence from 0. */
  static packed(lengths: readonly number[], positionOf = (_sequence: number, index: number) => index): Layout {
    const batch = lengths.length;
    const length = lengths.reduce((a, b) => Math.max(a, b), 0);
    const offsets = new Int32Array(batch + 1);
    for (let i = 0; i < batch; i++) offsets[i + 1] = offsets[i] + lengths[i];
    const rows = offsets[batch];
    const [positions, rowOfSlot] = [new Int32Array(batch * length).fill(-1), new Int32Array(batch * length).fill(-1)];
    const [rowPositions, slotOfRow] = [new Int32Array(rows), new Int32Array(rows)];
    for (let i = 0; i < batch; i++) {
      for (let j = 0; j < lengths[i]; j++) {
        const [row, slot] = [offsets[i] + j, i * length + j];
        positions[slot] = rowPositions[row] = positionOf(i, j);
        rowOfSlot[slot] = row;
        slotOfRow[row] = slot;
      }
    }
    const indices =
      rows < batch * length
        ? { rowOfSlot: tf.tensor1d(rowOfSlot, 'int32'), slotOfRow: tf.tensor1d(slotOfRow, 'int32') }
        : undefined;
    return new Layout(
      batch,
      length,
      rows,
      tf.tensor2d(positions, [batch, length], 'int32'),
      { positions, rowPositions, offsets },
      indices,
    );
  }

  /** The same rows at positions that only the device knows: int32 [rows], with -1 for a row to treat as padding. */
  moved(rowPositions: tf.Tensor): Layout {
    const { batch, length, rows, indices } = this;
    const positions = indices ? takeAlong(rowPositions, indices.rowOfSlot) : rowPositions;
    return new Layout(batch, length, rows, tf.reshape(positions, [batch, length]), undefined, indices);
  }

  /** [rows, heads · headDim] to [batch, heads, length, headDim] */
  split(x: tf.Tensor, heads: number): tf.Tensor4D {
    const { rows, batch, length } = this;
    return SplitHeads.run({ x, ...this.indices }, { rows, batch, heads, length }) as tf.Tensor4D;
  }

  /** [batch, heads, length, headDim] to [rows, heads · headDim] */
  merge(x: tf.Tensor4D): tf.Tensor2D {
    const { rows, batch, length } = this;
    return MergeHeads.run({ x, ...this.indices }, { rows, batch, heads: x.shape[1], length }) as tf.Tensor2D;
  }

  /** The rotary angles of the slots. They are shared by later calls for as long as the first caller's scope lasts. */
  angles(frequencies: Float32Array): Angles {
    let angles = this.angleTables.get(frequencies);
    if (!angles || angles.cos.isDisposed) {
      const alike = this.packing?.positions.every((position, slot, all) => position === all[slot % this.length]);
      const known = this.packing?.positions.subarray(0, alike ? this.length : undefined);
      angles =
        known && known.length > 0 && known.length <= fewPositions
          ? anglesOnHost(known, this.length, frequencies)
          : tf.tidy(() => anglesOf(alike ? tf.slice(this.positions, 0, 1) : this.positions, frequencies));
      this.angleTables.set(frequencies, angles);
    }
    return angles;
  }
}
