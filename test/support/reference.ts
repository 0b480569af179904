/** Compares an op, values and gradients, with a plain float64 function written from its equations. */
import * as tf from '@tensorflow/tfjs';
import { expect } from 'vitest';
import { Random } from '../../src/data/random';

/** Normal values that float32 holds exactly. */
export function randomValues(size, seed, std = 1) {
  const random = new Random(seed);
  return Float32Array.from({ length: size }, () => std * random.normal());
}

export const randomTensor = (shape, seed, std = 1) =>
  tf.tensor(randomValues(tf.util.sizeFromShape(shape), seed, std), shape);

export const read = (tensor) => tensor.data().finally(() => tensor.dispose());

/** Each value must be within `tolerance` of the expected, relative to the largest expected value (or to 1). */
export function expectClose(actual, expected, tolerance = 2e-5, label = 'value') {
  expect(actual.length, `length of ${label}`).toBe(expected.length);
  let scale = 1;
  for (const value of expected) if (Number.isFinite(value)) scale = Math.max(scale, Math.abs(value));
  for (let i = 0; i < expected.length; i++) {
    // The log of an empty sum may be held as -1e30.
    if (expected[i] === -Infinity && actual[i] <= -1e30) continue;
    if (actual[i] !== expected[i] && !(Math.abs(actual[i] - expected[i]) <= tolerance * scale)) {
      expect.fail(`${label}[${i}] is ${actual[i]}, but should be ${expected[i]}`);
    }
  }
}

const dot = (a, b) => a.reduce((sum, value, i) => (b[i] === 0 ? sum : sum + value * b[i]), 0);

/** The reference's outputs, and its derivatives by central differences: by element for small inputs, else in random directions. */
function expectations({ shapes, reference, values = {}, seed = 1 }) {
  const names = Object.keys(shapes).filter((name) => shapes[name]);
  const inputs = Object.fromEntries(
    names.map((name, i) => [
      name,
      Float32Array.from(values[name] ?? randomValues(tf.util.sizeFromShape(shapes[name]), 100 * seed + i)),
    ]),
  );
  const doubles = Object.fromEntries(names.map((name) => [name, Float64Array.from(inputs[name])]));
  const outputs = reference(doubles);
  const dys = outputs.map((output, i) =>
    randomValues(output.length, 7 + i).map((dy, j) => (Number.isFinite(output[j]) ? dy : 0)),
  );
  const objective = (name, direction, step) => {
    const moved = reference({ ...doubles, [name]: doubles[name].map((value, i) => value + step * direction[i]) });
    return moved.reduce((sum, output, i) => sum + dot(output, dys[i]), 0);
  };
  const probes = names.flatMap((name) => {
    const { length } = inputs[name];
    const directions =
      length <= 48
        ? Array.from({ length }, (_, i) => new Float32Array(length).fill(1, i, i + 1))
        : [1, 2].map((i) => randomValues(length, 50 + i));
    return directions.map((direction) => ({
      name,
      direction,
      slope: (objective(name, direction, 1e-7) - objective(name, direction, -1e-7)) / 2e-7,
    }));
  });
  return { names, inputs, outputs, dys, probes };
}

const known = new Map();

/**
 * @param check.shapes The differentiable inputs by name. An undefined shape leaves that input out.
 * @param check.values Their values, where they are not to be random.
 * @param check.run From those as tensors to an array of output tensors.
 * @param check.reference From those as Float64Arrays to an array of flat outputs.
 * @param name Names the case, so that its reference is computed once for all backends.
 */
export async function expectMatchesReference(name, check) {
  const key = `${expect.getState().testPath} ${name}`;
  if (!known.has(key)) known.set(key, expectations(check));
  const { names, inputs, outputs, dys, probes } = known.get(key);
  const { shapes, run, tolerance = 2e-5 } = check;
  const before = tf.memory().numTensors;
  const results = tf.tidy(() => {
    const tensors = names.map((name) => tf.tensor(inputs[name], shapes[name]));
    const call = (...given) => run(Object.fromEntries(names.map((name, i) => [name, given[i]])));
    const loss = (...given) => tf.addN(call(...given).map((y, i) => tf.sum(tf.mul(y, tf.tensor(dys[i], y.shape)))));
    return [...call(...tensors), ...tf.grads(loss)(tensors)];
  });
  const values = await Promise.all(results.map(read));
  expect(tf.memory().numTensors, 'tensors left over').toBe(before);

  for (const [i, output] of outputs.entries()) expectClose(values[i], output, tolerance, `output ${i}`);
  for (const { name, direction, slope } of probes) {
    const gradient = values[outputs.length + names.indexOf(name)];
    const size = Math.sqrt(dot(gradient, gradient)) + 1;
    expect(Math.abs(dot(gradient, direction) - slope) / size, `error in the gradient of ${name}`).toBeLessThan(
      5 * tolerance,
    );
  }
}
