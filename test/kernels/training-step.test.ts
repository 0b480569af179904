import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { AdamW, JoinFlat, SplitFlat, SumOfSquares } from '../../src/kernels/definitions/adamw';
import { Dropout } from '../../src/kernels/definitions/dropout';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { activate, linear, normalise } from '../../src/ops/feed-forward';
import { anglesOf, rotate } from '../../src/ops/rotary';
import { describeBackends } from '../support/backends';
import { dropoutFactor } from '../support/dropout';
import { expectClose, expectMatchesReference, randomValues, read } from '../support/reference';

const table = (rows, columns, at) =>
  Float64Array.from({ length: rows * columns }, (_, i) => at(Math.floor(i / columns), i % columns));

function product({ x, weight, bias }, rows, inputs, outputs) {
  return table(rows, outputs, (i, j) => {
    let sum = bias?.[j] ?? 0;
    for (let d = 0; d < inputs; d++) sum += x[i * inputs + d] * weight[j * inputs + d];
    return sum;
  });
}

/** The normal distribution function, by its power series. */
function phi(x) {
  let [sum, term] = [0, x];
  for (let n = 1; n < 400; n++) [sum, term] = [sum + term, (term * x * x) / (2 * n + 1)];
  return 0.5 + (sum * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI);
}

const activations = {
  relu: (x) => Math.max(x, 0),
  silu: (x) => x / (1 + Math.exp(-x)),
  gelu: (x) => x * phi(x),
  'gelu-tanh': (x) => 0.5 * x * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (x + 0.044715 * x ** 3))),
};

describeBackends(
  'training-step kernels',
  (backend) => {
    const large = [
      [3, 300, 531],
      [530, 259, 70],
      [2100, 33, 17],
      [20, 9, 1100],
    ];
    it.each([
      [1, 1, 1],
      [1, 37, 19],
      [5, 16, 7],
      [12, 3, 33],
      [13, 65, 63],
      [49, 17, 129],
      ...(backend === 'cpu' ? [] : large),
    ])('Linear with %i rows, %i inputs and %i outputs', (rows, inputs, outputs) =>
      expectMatchesReference(`linear ${rows} ${inputs}`, {
        shapes: { x: [rows, inputs], weight: [outputs, inputs], bias: rows % 2 ? [outputs] : undefined },
        run: ({ x, weight, bias }) => [linear(x, weight, bias)],
        reference: (values) => [product(values, rows, inputs, outputs)],
      }),
    );

    it.each(
      Object.keys(activations).flatMap((name) => [
        [name, false],
        [name, true],
      ]),
    )('Activation %s, gated: %s', (name, gated) =>
      expectMatchesReference(`${name} ${gated}`, {
        shapes: { x: [3, 13], gate: gated ? [3, 13] : undefined },
        values: { x: randomValues(39, 3, 2.5) },
        run: ({ x, gate }) => [activate(x, name, gate)],
        reference: ({ x, gate }) => [x.map((value, i) => activations[name](value) * (gate?.[i] ?? 1))],
      }),
    );

    it.each([
      [1, 1, true],
      [3, 15, true],
      [3, 15, false],
      [701, 33, true],
      [2, 130, false],
    ])('Norm of %i by %i, centred: %s', (rows, dim, center) =>
      expectMatchesReference(`norm ${rows} ${center}`, {
        shapes: { x: [rows, dim], gain: [dim], bias: center ? [dim] : undefined },
        values: { x: randomValues(rows * dim, 5).map((value) => value + 3) },
        run: ({ x, gain, bias }) => [normalise(x, gain, bias, { epsilon: 1e-3, center })],
        reference({ x, gain, bias }) {
          const average = (f) =>
            table(
              rows,
              1,
              (i) => x.subarray(i * dim, (i + 1) * dim).reduce((sum, value) => sum + f(value, i), 0) / dim,
            );
          const mean = average((value) => (center ? value : 0));
          const variance = average((value, i) => (value - mean[i]) ** 2);
          return [
            table(
              rows,
              dim,
              (i, j) => ((x[i * dim + j] - mean[i]) / Math.sqrt(variance[i] + 1e-3)) * gain[j] + (bias?.[j] ?? 0),
            ),
          ];
        },
      }),
    );

    it.each([
      [1, 1, false],
      [3, 15, true],
      [1300, 65, true],
    ])('Dropout of %i by %i, with a residual: %s', (rows, dim, added) => {
      const attrs = { rate: 0.3, seed: 0xfedcba98 };
      const factors = table(rows, dim, (i, j) => dropoutFactor(attrs, i, j));
      return expectMatchesReference(`dropout ${rows}`, {
        shapes: { x: [rows, dim], residual: added ? [rows, dim] : undefined },
        run: (inputs) => [Dropout.run(inputs, attrs)],
        reference: ({ x, residual }) => [x.map((value, i) => value * factors[i] + (residual?.[i] ?? 0))],
      });
    });

    it('Dropout drops its share, independently across rows, columns and seeds', async () => {
      const size = 300;
      const [a, b] = await Promise.all(
        [1, 2].map((seed) => read(Dropout.run({ x: tf.ones([size, size]) }, { rate: 0.25, seed }))),
      );
      const share = (test) => a.filter((_, i) => test(i)).length / a.length;
      expect(share((i) => a[i] === 0)).toBeCloseTo(0.25, 2);
      for (const other of [(i) => a[i + 1], (i) => a[i + size], (i) => b[i]]) {
        expect(share((i) => a[i] === 0 && other(i) === 0)).toBeCloseTo(0.0625, 2);
      }
    });

    it.each([
      [1, 2],
      [2, 38],
    ])('Rotary with %i rows of positions and width %i', (tables, dim) => {
      const [batch, heads, length, half] = [2, 3, 5, dim / 2];
      const frequencies = Float32Array.from({ length: half }, (_, i) => 0.7 ** i);
      const positions = table(tables, length, (b, i) => 3 * i - 2 * b);
      return expectMatchesReference(`rotary ${dim}`, {
        shapes: { x: [batch, heads, length, dim] },
        run: ({ x }) => [rotate(x, anglesOf(tf.tensor2d([...positions], [tables, length], 'int32'), frequencies))],
        reference: ({ x }) => [
          table(batch * heads * length, dim, (row, d) => {
            const angle =
              positions[(Math.floor(row / (heads * length)) % tables) * length + (row % length)] *
              frequencies[d % half];
            const partner = d < half ? -x[row * dim + d + half] : x[row * dim + d - half];
            return x[row * dim + d] * Math.cos(angle) + partner * Math.sin(angle);
          }),
        ],
      });
    });

    it.each([
      [1, 1, 1, false, false],
      [5, 3, 7, true, false],
      [5, 3, 7, false, true],
      [65, 17, 97, true, true],
      [600, 5, 193, true, false],
    ])(
      'LinearCrossEntropy of %i rows, width %i, %i classes; bias: %s, own logit: %s',
      async (rows, dim, classes, biased, sampled) => {
        const random = new Random(rows);
        const targets = Int32Array.from({ length: rows }, (_, i) => (i % 4 === 3 ? -1 : random.below(classes)));
        await expectMatchesReference(`cross-entropy ${rows} ${sampled}`, {
          shapes: {
            x: [rows, dim],
            weight: [classes, dim],
            bias: biased ? [classes] : undefined,
            own: sampled ? [rows] : undefined,
          },
          run: (inputs) => [linearCrossEntropy({ ...inputs, targets: tf.tensor1d(targets, 'int32') }).sum],
          reference(values) {
            const logits = product(values, rows, dim, classes);
            const losses = table(rows, 1, (i) => {
              if (!sampled && targets[i] < 0) return 0;
              const row = logits.subarray(i * classes, (i + 1) * classes);
              const wanted = sampled ? values.own[i] : row[targets[i]];
              return Math.log(
                row.reduce((sum, logit, j) => (j === targets[i] ? sum : sum + Math.exp(logit - wanted)), 1),
              );
            });
            return [[losses.reduce((a, b) => a + b)]];
          },
        });
      },
    );

    it('LinearCrossEntropy gives each row its loss, even for huge logits, and passes NaN on', async () => {
      const losses = (x) =>
        read(
          linearCrossEntropy({
            x: tf.tensor2d(x),
            weight: tf.tensor2d([[1], [-1]]),
            targets: tf.tensor1d([1, 1, -1], 'int32'),
          }).losses,
        );
      expectClose(await losses([[500], [0], [3]]), [1000, Math.LN2, 0], 1e-7);
      if (backend !== 'webgpu') expect((await losses([[Number.NaN], [0], [3]]))[0]).toBeNaN();
    });

    it.each([1, 37, 40001])('the sum of the squares of %i values', async (size) => {
      const values = randomValues(size, 1);
      const sum = await read(tf.tidy(() => SumOfSquares.run({ x: tf.tensor(values) }, {})));
      expectClose(sum, [values.reduce((total, value) => total + value * value, 0)]);
    });

    it('joins more than ten tensors in their order, and splits them again', async () => {
      const shapes = [[], [2, 3], [33], ...Array.from({ length: 9 }, (_, i) => [1, i + 1, 1])];
      const values = shapes.map((shape, seed) => randomValues(tf.util.sizeFromShape(shape), seed));
      const [flat, ...parts] = tf.tidy(() => {
        const joined = JoinFlat.run({ ...shapes.map((shape, i) => tf.tensor(values[i], shape)) }, {});
        return [joined, ...SplitFlat.run({ flat: joined }, { shapes })];
      });
      expect(parts.map(({ shape }) => shape)).toEqual(shapes);
      expect([...(await read(flat))]).toEqual(values.flatMap((some) => [...some]));
      expect((await Promise.all(parts.map(read))).map((some) => [...some])).toEqual(values.map((some) => [...some]));
    });

    it.each([1, 37, 20001])('AdamW on %i values, and no change for a scale of 0', async (size) => {
      const [value, gradient, mean, root] = [1, 2, 3, 4].map((seed) => randomValues(size, seed));
      const square = root.map((x) => x * x);
      const attrs = { beta1: 0.9, beta2: 0.99, epsilon: 1e-3, stepSize: 0.1, kept: 0.95 };
      const step = (g, scale) =>
        Promise.all(
          AdamW.run(
            {
              value: tf.tensor(value),
              gradient: tf.tensor(g),
              mean: tf.tensor(mean),
              square: tf.tensor(square),
              scale: tf.scalar(scale),
            },
            attrs,
          ).map(read),
        );
      const m = table(size, 1, (i) => 0.9 * mean[i] + 0.1 * 0.5 * gradient[i]);
      const s = table(size, 1, (i) => 0.99 * square[i] + 0.01 * (0.5 * gradient[i]) ** 2);
      const expected = [table(size, 1, (i) => 0.95 * value[i] - (0.1 * m[i]) / (Math.sqrt(s[i]) + 1e-3)), m, s];
      for (const [i, actual] of (await step(gradient, 0.5)).entries()) expectClose(actual, expected[i]);
      for (const [i, actual] of (
        await step(
          gradient.map(() => Number.NaN),
          0,
        )
      ).entries())
        expectClose(actual, [value, mean, square][i], 0);
    });
  },
  { everyInstructionSet: true },
);
