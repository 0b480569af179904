import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { Layout } from '../../src/layers/layout';
import { gatherDot, gatherRows, scatterRows, writeRows, writeSlots } from '../../src/ops/rows';
import { describeBackends } from '../support/backends';
import { expectClose, expectMatchesReference, randomTensor, read } from '../support/reference';

function someIds(count, size) {
  const random = new Random(count);
  return Int32Array.from({ length: count }, () => random.below(size + 1) - 1);
}

describeBackends(
  'row kernels',
  () => {
    it.each([
      [1, 1, 1],
      [9, 4, 3],
      [2500, 70, 33],
    ])('gather and scatter %i rows of a table of %i by %i', (rows, size, dim) => {
      const ids = someIds(rows, size);
      return expectMatchesReference(`rows ${rows}`, {
        shapes: { table: [size, dim], x: [rows, dim] },
        run: ({ table, x }) => [gatherRows(table, ids), scatterRows(x, tf.tensor1d(ids, 'int32'), size)],
        reference({ table, x }) {
          const [gathered, scattered] = [new Float64Array(rows * dim), new Float64Array(size * dim)];
          ids.forEach((id, i) => {
            for (let d = 0; id >= 0 && d < dim; d++) {
              gathered[i * dim + d] = table[id * dim + d];
              scattered[id * dim + d] += x[i * dim + d];
            }
          });
          return [gathered, scattered];
        },
      });
    });

    it.each([
      [1, 1, 1],
      [4, 3, 5],
      [130, 31, 19],
    ])('GatherDot of %i rows with %i picks of width %i', (rows, picks, dim) => {
      const ids = someIds(rows * picks, 6);
      return expectMatchesReference(`dot ${rows}`, {
        shapes: { x: [rows, dim], table: [6, dim] },
        run: ({ x, table }) => [gatherDot(x, table, tf.tensor2d(ids, [rows, picks], 'int32'))],
        reference: ({ x, table }) => [
          Float64Array.from(ids, (id, i) =>
            id < 0
              ? 0
              : table
                  .subarray(id * dim, (id + 1) * dim)
                  .reduce((sum, value, d) => sum + value * x[Math.floor(i / picks) * dim + d], 0),
          ),
        ],
      });
    });

    it.each([[[1]], [[3, 3]], [[2, 0, 5, 1]]])('splits and merges heads for the lengths %j', (lengths) => {
      const [heads, dim, length, rows] = [3, 17, Math.max(...lengths), lengths.reduce((a, b) => a + b)];
      return expectMatchesReference(`heads ${lengths}`, {
        shapes: { tokens: [rows, heads * dim], split: [lengths.length, heads, length, dim] },
        run: ({ tokens, split }) => [Layout.packed(lengths).split(tokens, heads), Layout.packed(lengths).merge(split)],
        reference({ tokens, split }) {
          const [toSplit, toTokens] = [new Float64Array(split.length), new Float64Array(tokens.length)];
          let at = 0;
          for (const [b, real] of lengths.entries()) {
            for (let i = 0; i < real * heads * dim; i++, at++) {
              const slot =
                ((b * heads + (Math.floor(i / dim) % heads)) * length + Math.floor(i / (heads * dim))) * dim +
                (i % dim);
              toSplit[slot] = tokens[at];
              toTokens[at] = split[slot];
            }
          }
          return [toSplit, toTokens];
        },
      });
    });

    it.each([0, 7, 37])('writes slots from %i on, and never changes a tensor that shares the store', async (at) => {
      const store = tf.add(randomTensor([2, 3, 40, 5], 1), 0);
      const [shared, x] = [tf.clone(store), randomTensor([2, 3, 3, 5], 2)];
      const [before, added] = [await store.array(), await x.array()];
      const expected = before.map((heads, b) => heads.map((slots, h) => slots.toSpliced(at, 3, ...added[b][h])));
      const once = writeSlots(store, x, at);
      expectClose(await once.data(), expected.flat(3), 0);
      expectClose(await read(writeSlots(once, x, at)), expected.flat(3), 0);
      expectClose(await read(shared), before.flat(3), 0);
      expect(() => writeSlots(tf.zeros([2, 3, 40, 5]), x, 38)).toThrow(/3 slots from 38 on do not fit in 40/);
    });

    it('writes rows, and never changes a tensor that shares the store', async () => {
      const store = tf.add(randomTensor([9, 19], 1), 0);
      const [shared, x, ids] = [tf.clone(store), randomTensor([3, 19], 2), tf.tensor1d([8, -1, 0], 'int32')];
      const [before, added] = [await store.array(), await x.array()];
      const once = writeRows(store, x, ids);
      expectClose(await once.data(), before.with(8, added[0]).with(0, added[2]).flat(), 0);
      expectClose(await read(shared), before.flat(), 0);
    });

    it('lets a stock gather be differentiated', async () => {
      const gradient = tf.grad((table) => tf.gather(table, tf.tensor1d([2, 0, 2], 'int32')))(tf.zeros([3, 2]));
      expectClose(await read(gradient), [1, 1, 0, 0, 2, 2], 0);
    });
  },
  { everyInstructionSet: true },
);
