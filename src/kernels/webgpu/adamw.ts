import { AdamW, JoinFlat, SplitFlat, SumOfSquares } from '../definitions/adamw';
import * as tf from '../tf';
import { asBits } from './program';
import { sumAll } from './reduce';
import { webgpu } from './register';

webgpu(AdamW, ({ value, gradient, mean, square, scale }, { beta1, beta2, epsilon, stepSize, kept }, gpu) => {
  const [newValue, newMean, newSquare] = [value, mean, square].map(({ shape }) => gpu.output(shape));
  gpu.run({
    name: 'adamW',
    read: { value, gradient, mean, square, scale: asBits(scale) },
    write: { newValue, newMean, newSquare },
    floats: { beta1, beta2, rest1: 1 - beta1, rest2: 1 - beta2, epsilon, stepSize, kept },
    threads: value.size,
    code: `fn main(i: i32) {
      var next = vec3f(value[i], mean[i], square[i]);
      if (isFiniteBits(scale[0]) && i32(scale[0]) > 0) {
        let g = gradient[i] * bitcast<f32>(scale[0]);
        next.y = u.beta1 * next.y + u.rest1 * g;
        next.z = u.beta2 * next.z + u.rest2 * g * g;
        // WGSL defines sqrt as 1 / inverseSqrt, and so not at 0.
        next.x = u.kept * next.x - u.stepSize * next.y / (sqrt(max(next.z, 1e-37)) + u.epsilon);
      }
      newValue[i] = next.x;
      newMean[i] = next.y;
      newSquare[i] = next.z;
    }`,
  });
  return [newValue, newMean, newSquare];
});

webgpu(SumOfSquares, ({ x }, _, gpu) => sumAll(gpu, x, true) as tf.Scalar);

webgpu(JoinFlat, (inputs, _, gpu) => {
  const parts = Object.values(inputs);
  const flat = gpu.output([parts.reduce((sum, { size }) => sum + size, 0)]);
  let at = 0;
  for (const part of parts) {
    gpu.copy(part, 0, flat, at, part.size);
    at += part.size;
  }
  return flat;
});

webgpu(SplitFlat, ({ flat }, { shapes }, gpu) => {
  let at = 0;
  return shapes.map((shape) => {
    const part = gpu.output(shape);
    gpu.copy(flat, at, part, 0, tf.util.sizeFromShape(shape));
    at += part.size;
    return part;
  });
});
