import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { packedFormats, unpack } from '../../src/data/packed/formats';
import { quantize } from '../../src/data/packed/quantize';
import { Random } from '../../src/data/random';
import { halfTable, toHalf } from '../../src/data/storage/floats';
import { halved, packedOf, tensorOf } from '../../src/kernels/compact';
import { attend } from '../../src/ops/attention';
import { linear } from '../../src/ops/feed-forward';
import { attendIndexed } from '../../src/ops/indexed-attention';
import { gatherRows, writeSlots } from '../../src/ops/rows';
import { complete, positions, reference, settingsOf, shapesOf } from '../support/attention';
import { describeBackends } from '../support/backends';
import { expectClose, expectMatchesReference, randomValues, read } from '../support/reference';

const formats = Object.keys(packedFormats);

/** Random blocks, and their values from the equation. With `extreme`, every code is the largest. */
function matrixOf(format, rows, columns, extreme = false) {
  const { bits, values: size, hasOffset, bytes: step, encode } = packedFormats[format];
  const random = new Random(rows + columns);
  const [bytes, values] = [new Uint8Array(((rows * columns) / size) * step), new Float64Array(rows * columns)];
  for (let block = 0; block * size < values.length; block++) {
    const codes = Uint8Array.from({ length: size }, () => (extreme ? 2 ** bits - 1 : random.below(2 ** bits)));
    const [scale, offset] = [(random.below(99) - 49) / 2 ** (bits + 5), hasOffset ? (random.below(33) - 16) / 16 : 0];
    encode(codes, scale, offset, bytes, block * step);
    for (const [i, code] of codes.entries())
      values[block * size + i] = scale * (code - (hasOffset ? 0 : 2 ** (bits - 1))) + offset;
  }
  const packed = { format, bytes };
  const tensor = () => tensorOf({ shape: [rows, columns], packed: { format, bytes: bytes.slice() } });
  return { values, packed, tensor };
}

const product = (x, weight, bias, columns) =>
  Float64Array.from({ length: (x.length / columns) * bias.length }, (_, at) => {
    const [row, output] = [Math.floor(at / bias.length) * columns, at % bias.length];
    let sum = bias[output];
    for (let i = 0; i < columns; i++) sum += x[row + i] * weight[output * columns + i];
    return sum;
  });

/** Each block of inputs at the nearest of 255 levels. */
const rounded = (x, size) =>
  Float64Array.from(x, (value, i) => {
    const unit = Math.max(...x.subarray(i - (i % size), i - (i % size) + size).map(Math.abs)) / 127;
    return unit && unit * Math.round(value / unit);
  });

/** Inputs that lie between levels, but never so near the middle that float32 could round them the other way. */
function clearOfTies(length) {
  const random = new Random(4);
  const level = (i) => (i % 16 === 5 ? -127 : random.below(253) - 126 + 0.9 * (random.uniform() - 0.5));
  return Float32Array.from({ length }, (_, i) => level(i) * (0.01 + 0.003 * ((i >> 5) % 7)));
}

const inHalves = (values) => values.map((value) => halfTable()[toHalf(value)]);

describe('rounding', () => {
  it('finds the bits of every half-precision number, and the nearest of any other', () => {
    const table = halfTable();
    expect(table.findIndex((value, bits) => value && toHalf(value) !== bits)).toBe(-1);
    for (let bits = 0; bits < 0x7bff; bits += 7)
      expect([0.49, 0.51].map((t) => toHalf(table[bits] + t * (table[bits + 1] - table[bits])))).toEqual([
        bits,
        bits + 1,
      ]);
  });

  it.each(formats)('to %s errs by at most half a step', (format) => {
    const values = randomValues(320, 1, 0.05).fill(0, 32, 64);
    const { bits, values: size } = packedFormats[format];
    for (const [i, value] of unpack(quantize(values, format)).entries()) {
      const peak = Math.max(...values.subarray(i - (i % size), i - (i % size) + size).map(Math.abs));
      expect(Math.abs(value - values[i])).toBeLessThanOrEqual((1.01 * peak) / (2 ** bits - 2));
    }
    expect(quantize(values.fill(NaN, 3, 4), format)).toBeUndefined();
  });
});

describeBackends(
  'compact tensors',
  (backend) => {
    const native = backend === 'native';
    const run = (compute) => read(tf.tidy(compute));

    it.each(formats)('in %s read as their values, whole, by rows and in stock kernels', async (format) => {
      const { values, packed, tensor } = matrixOf(format, 19, 96);
      expect(await run(tensor)).toEqual(unpack(packed));
      expectClose(unpack(packed), values, 1e-7);
      const rows = await run(() => gatherRows(tensor(), Int32Array.of(18, -1, 5)));
      expectClose(rows, [...values.subarray(18 * 96), ...new Array(96).fill(0), ...values.subarray(480, 576)], 1e-7);
      expectClose(await run(() => tf.reverse(tf.reshape(tensor(), [-1]))), values.toReversed(), 1e-7);
      if (native) tf.tidy(() => void expect(packedOf(tensor())).toEqual(packed));
    });

    it.each(formats)('in %s multiply as the reference does, with the same bits for any batch', async (format) => {
      for (const [rows, outputs, columns, extreme] of [
        [7, 1, 32],
        [5, 37, 96],
        [3, 17, 64, true],
        ...(native ? [[98, 131, 160]] : []),
      ]) {
        const { values, tensor } = matrixOf(format, outputs, columns, extreme);
        const x = extreme ? new Float32Array(rows * columns).fill(-1) : clearOfTies(rows * columns).fill(0, 0, 32);
        const bias = randomValues(outputs, 3);
        const first = (count) =>
          run(() => linear(tf.tensor2d(x.slice(0, count * columns), [count, columns]), tensor(), tf.tensor1d(bias)));
        const all = await first(rows);
        expectClose(all, product(native ? rounded(x, packedFormats[format].values) : x, values, bias, columns));
        if (native) for (const count of [1, 2, 3]) expect(await first(count)).toEqual(all.slice(0, count * outputs));
      }
    });

    it('pass gradients to the input and the bias as the plain matrix does', () => {
      const { values, tensor } = matrixOf('Q4_1', 5, 64);
      // These inputs are not changed by rounding.
      const x = Float32Array.from({ length: 3 * 64 }, (_, i) => (i % 32 ? ((37 * i) % 255) - 127 : 127) / 64);
      return expectMatchesReference('a quantised linear layer', {
        shapes: { x: [3, 64], bias: [5] },
        values: { x },
        run: ({ x, bias }) => [linear(x, tensor(), bias)],
        reference: ({ x, bias }) => [product(x, values, bias, 64)],
      });
    });

    it.runIf(native).each(formats)('in %s pass on NaN and infinity, to their own rows alone', async (format) => {
      const x = new Float32Array(96).fill(1).fill(NaN, 7, 8).fill(Infinity, 40, 41);
      const y = await run(() => linear(tf.tensor2d(x, [3, 32]), matrixOf(format, 1, 32).tensor()));
      expect([...y].map(Number.isFinite)).toEqual([false, false, true]);
    });

    it.runIf(native)('in float16 round to the nearest, and are written without touching a clone', async () => {
      const values = Float32Array.of(...randomValues(27, 1), 1e-7, -3e-5, NaN);
      expect(await run(() => halved(tf.tensor1d(values)))).toEqual(inHalves(values));
      expect([...(await run(() => halved(tf.tensor1d([1e6, -Infinity]))))]).toEqual([65504, -65504]);
      const [before, after] = tf.tidy(() => {
        const store = halved(tf.zeros([1, 2, 5, 3]));
        return [tf.clone(store), writeSlots(store, tf.tensor4d(values.slice(0, 12), [1, 2, 2, 3]), 3)];
      });
      const expected = new Float32Array(30);
      for (const head of [0, 1]) expected.set(inHalves(values.slice(6 * head, 6 * head + 6)), 15 * head + 9);
      expect([await read(before), await read(after)]).toEqual([new Float32Array(30), expected]);
    });

    it.runIf(native).each([1, 4, 9])('in float16 serve as the cache of %i queries', async (queries) => {
      const holes = (_, h, j) => ((j + h) % 50 === 3 ? -1 : j);
      const c = complete({
        heads: 6,
        keyHeads: 2,
        queries,
        keys: 291,
        dim: 19,
        causal: true,
        perHead: true,
        keyAt: holes,
      });
      const shapes = shapesOf(c);
      const [q, k, v] = ['q', 'k', 'v'].map((name, i) =>
        inHalves(randomValues(tf.util.sizeFromShape(shapes[name]), i)),
      );
      const runs = () => tf.tensor(Array(queries).fill([100, 191, 0, 100]).flat(), [1, 1, queries, 2, 2], 'int32');
      const listed = (inputs, settings) => attendIndexed({ ...inputs, runs: runs() }, { ...settings, groupSize: 1 });
      for (const form of [attend, listed]) {
        const out = await run(() => {
          const cache = { k: halved(tf.tensor(k, shapes.k)), v: halved(tf.tensor(v, shapes.v)) };
          return form({ q: tf.tensor(q, shapes.q), ...cache, ...positions(c) }, settingsOf(c)).out;
        });
        expectClose(out, reference(c, { q, k, v }).out);
      }
    });
  },
  { everyInstructionSet: true },
);
