import { Rotary } from '../definitions/rotary';
import { webgpu } from './register';

webgpu(Rotary, ({ x, cos, sin }, { inverse }, gpu) => {
  const [, heads, length, dim] = x.shape;
  const out = gpu.output(x.shape);
  gpu.run({
    name: 'rotary',
    read: { x, cosines: cos, sines: sin },
    write: { out },
    ints: { heads, length, half: dim / 2, tables: cos.shape[0] },
    floats: { direction: inverse ? -1 : 1 },
    threads: x.size / 2,
    code: `fn main(pair: i32) {
      let row = pair / u.half;
      let table = row / (u.heads * u.length) % u.tables;
      let angle = (table * u.length + row % u.length) * u.half + pair % u.half;
      let c = cosines[angle];
      let s = sines[angle] * u.direction;
      let i = pair + row * u.half;
      out[i] = x[i] * c - x[i + u.half] * s;
      out[i + u.half] = x[i] * s + x[i + u.half] * c;
    }`,
  });
  return out;
});
