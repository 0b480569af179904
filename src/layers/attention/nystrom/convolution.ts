/** Nyströmformer's skip connection. It is a product with a banded matrix, which is fast on every backend. */
import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';

/** Outputs in each product. A block of them reads this many tokens and half a filter more on either side. */
const blockSize = 32;

/** The indices of a [heads, rows, columns] grid. */
function grid(heads: number, rows: number, columns: number, at: (head: number, row: number, column: number) => number) {
  const ids = new Int32Array(heads * rows * columns);
  for (let head = 0, i = 0; head < heads; head++) {
    for (let row = 0; row < rows; row++)
      for (let column = 0; column < columns; column++) ids[i++] = at(head, row, column);
  }
  return ids;
}

/**
 * Slides each head's filter [heads, width] along values [batch, keyHeads, length, dim], centred and with zeros beyond
 * both ends. The result is [batch, heads, length, dim]. The caller frees temporaries.
 */
export function convolve(values: tf.Tensor4D, filters: tf.Tensor): tf.Tensor {
  const [[batch, keyHeads, length, dim], [heads, width]] = [values.shape, filters.shape];
  const size = Math.min(blockSize, length);
  const [blocks, reach] = [Math.ceil(length / size), size + width - 1];
  const taps = grid(heads, size, reach, (head, output, input) =>
    input >= output && input < output + width ? head * width + input - output : -1,
  );
  const inputs = grid(heads, reach, batch * blocks, (head, input, block) => {
    const slot = (block % blocks) * size + input - (width >> 1);
    const source = Math.floor(block / blocks) * keyHeads + Math.floor((head * keyHeads) / heads);
    return slot >= 0 && slot < length ? source * length + slot : -1;
  });
  const outputs = grid(
    batch,
    heads,
    length,
    (sequence, head, slot) => ((head * size + (slot % size)) * batch + sequence) * blocks + Math.floor(slot / size),
  );
  const band = tf.reshape(gatherRows(tf.reshape(filters, [-1, 1]), taps), [heads, size, reach]);
  const windows = tf.reshape(gatherRows(tf.reshape(values, [-1, dim]), inputs), [heads, reach, -1]);
  return tf.reshape(gatherRows(tf.reshape(tf.matMul(band, windows), [-1, dim]), outputs), [batch, heads, length, dim]);
}
