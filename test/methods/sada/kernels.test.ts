import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { gatedScan, lowRankUpdate } from '../../../src/ops/sada';
import { describeBackends } from '../../support/backends';
import { expectClose, expectMatchesReference, randomValues, read } from '../../support/reference';

function scanCase(counts, steps, width, tau) {
  const batch = counts.length;
  return {
    shapes: { updates: [batch, steps, width], logits: [batch, steps, width], initial: [batch, width] },
    values: { logits: randomValues(batch * steps * width, 3, 3) },
    run: (inputs) => [gatedScan({ ...inputs, counts: tf.tensor1d(counts, 'int32') }, tau)],
    reference({ updates, logits, initial }) {
      const states = new Float64Array(updates.length);
      for (let i = 0; i < batch; i++) {
        for (let c = 0; c < width; c++) {
          let state = initial[i * width + c];
          for (let k = 0; k < steps; k++) {
            const at = (i * steps + k) * width + c;
            if (k < counts[i]) state = (1 / (1 + Math.exp(-logits[at]))) ** (1 / tau) * state + updates[at];
            states[at] = state;
          }
        }
      }
      return [states];
    },
  };
}

function updateCase(batch, length, width, rank, outputs) {
  return {
    shapes: {
      base: [batch, length, outputs],
      x: [batch, length, width],
      memory: [batch, rank, width],
      up: [rank, outputs],
    },
    run: (inputs) => [lowRankUpdate(inputs, 0.7)],
    reference({ base, x, memory, up }) {
      const out = base.slice();
      for (let row = 0; row < batch * length; row++) {
        for (let r = 0; r < rank; r++) {
          let score = 0;
          for (let c = 0; c < width; c++)
            score += x[row * width + c] * memory[(Math.floor(row / length) * rank + r) * width + c];
          for (let o = 0; o < outputs; o++) out[row * outputs + o] += 0.7 * score * up[r * outputs + o];
        }
      }
      return [out];
    },
  };
}

describeBackends(
  'SADA kernels',
  () => {
    it.each([
      [[1], 1, 1, 2],
      [[3, 0, 2], 3, 5, 16],
      [[37, 20], 37, 19, 4],
      [[2, 1], 2, 261, 1],
    ])('scans %j of %i steps, width %i, tau %i', (...sizes) =>
      expectMatchesReference(`scan ${sizes}`, scanCase(...sizes)),
    );

    it.each([
      [1, 1, 1, 1, 1],
      [3, 5, 7, 3, 4],
      [2, 17, 33, 17, 67],
      [2, 259, 5, 2, 3],
    ])('updates %i × %i rows of %i at rank %i to %i', (...sizes) =>
      expectMatchesReference(`update ${sizes}`, updateCase(...sizes)),
    );

    it('keeps the root of a gate whose sigmoid underflows', async () => {
      const states = tf.tidy(() => {
        const logits = tf.tensor3d([-160, 160], [1, 1, 2]);
        const initial = tf.tensor2d([[1e4, 1]]);
        return gatedScan({ updates: tf.zerosLike(logits), logits, initial, counts: tf.tensor1d([1], 'int32') }, 16);
      });
      expectClose(await read(states), [1e4 * Math.exp(-10), 1]);
    });

    it('names a shape that does not fit', () => {
      tf.tidy(() => {
        const x = tf.zeros([2, 3, 4]);
        expect(() => lowRankUpdate({ base: x, x, memory: tf.zeros([1, 3, 4]), up: tf.zeros([3, 4]) }, 1)).toThrow(
          /memory must have the shape \[batch=2/,
        );
      });
    });
  },
  { everyInstructionSet: true },
);
