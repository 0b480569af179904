import { AdamW } from '../definitions/adamw';
import { asBits } from './program';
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
