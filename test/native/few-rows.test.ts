import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { linear } from '../../src/ops/feed-forward';
import { describeBackends } from '../support/backends';
import { expectClose, randomValues, read } from '../support/reference';

describeBackends(
  'the product of a few rows with wide weights',
  (backend) => {
    it.runIf(backend === 'native').each([
      [259, 1],
      [256, 14],
      [301, 203],
    ])('of %i by %i is right, and gives a row the same bits among up to 24', async (inputs, outputs) => {
      const [x, weight, bias] = [25 * inputs, outputs * inputs, outputs].map((size, seed) => randomValues(size, seed));
      const expected = Float64Array.from({ length: 25 * outputs }, (_, at) => {
        const [row, column] = [Math.floor(at / outputs) * inputs, at % outputs];
        return weight
          .subarray(column * inputs, (column + 1) * inputs)
          .reduce((sum, w, i) => sum + w * x[row + i], bias[column]);
      });
      const product = (rows) =>
        read(
          tf.tidy(() =>
            linear(
              tf.tensor2d(x.slice(0, rows * inputs), [rows, inputs]),
              tf.tensor2d(weight, [outputs, inputs]),
              tf.tensor1d(bias),
            ),
          ),
        );
      const most = await product(24);
      for (let rows = 1; rows <= 25; rows++) {
        const values = await product(rows);
        expectClose(values, expected.subarray(0, values.length));
        if (rows < 24) expect(values).toEqual(most.slice(0, values.length));
      }
    });
  },
  { everyInstructionSet: true },
);
