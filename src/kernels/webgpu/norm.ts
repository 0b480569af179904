/** A team of lanes takes each row, and narrow rows share a workgroup. */

import { Norm, type NormAttrs, NormGrad } from '../definitions/norm';
import type * as tf from '../tf';
import { webgpu } from './register';
import { reduction, sizeClass } from './snippets';

/** `body` sees the row's elements as `for (var d = place; d < end; d += TEAM)`, and its `mean` and `factor`. */
function overRows(x: tf.Tensor, { epsilon, center }: NormAttrs, body: string) {
  const [rows, dim] = x.shape;
  const team = sizeClass(dim / 8, 8, 64);
  return {
    ints: { rows, dim, center },
    floats: { epsilon },
    groups: Math.ceil((rows * team) / 64),
    code: `const TEAM = ${team};
      ${reduction('teamSum', 'vec2f', 'a + b', 'TEAM')}
      fn main(group: i32, lane: i32) {
        let row = group * (LANES / TEAM) + lane / TEAM;
        let place = lane % TEAM;
        let start = row * u.dim;
        let end = select(0, u.dim, row < u.rows);
        var sums = vec2f();
        for (var d = place; d < end; d += TEAM) { sums.x += x[start + d]; }
        let mean = teamSum(sums, lane).x * f32(u.center) / f32(u.dim);
        for (var d = place; d < end; d += TEAM) { sums.y += (x[start + d] - mean) * (x[start + d] - mean); }
        let factor = inverseSqrt(teamSum(sums, lane).y / f32(u.dim) + u.epsilon);
        ${body}
      }`,
  };
}

webgpu(Norm, ({ x, gain, bias }, attrs, gpu) => {
  const out = gpu.output(x.shape);
  const body = `for (var d = place; d < end; d += TEAM) {
    var y = (x[start + d] - mean) * factor * gain[d];
    if (has_bias) { y += bias[d]; }
    out[start + d] = y;
  }`;
  gpu.run({ name: 'norm', read: { x, gain, bias }, write: { out }, ...overRows(x, attrs, body) });
  return out;
});

webgpu(NormGrad, ({ x, gain, dOut }, attrs, gpu) => {
  const [rows, dim] = x.shape;
  const [dx, dGains] = [gpu.output(x.shape), gpu.output(x.shape)];
  const body = `
    sums = vec2f();
    for (var d = place; d < end; d += TEAM) { sums += dOut[start + d] * gain[d] * vec2f(1, (x[start + d] - mean) * factor); }
    let means = teamSum(sums, lane) / f32(u.dim);
    for (var d = place; d < end; d += TEAM) {
      let unit = (x[start + d] - mean) * factor;
      dx[start + d] = factor * (dOut[start + d] * gain[d] - unit * means.y - means.x * f32(u.center));
      dGains[start + d] = dOut[start + d] * unit;
    }`;
  gpu.run({ name: 'normGrad', read: { x, gain, dOut }, write: { dx, dGains }, ...overRows(x, attrs, body) });
  const [dGain, dBias, parts] = [gpu.zeros([dim]), gpu.zeros([dim]), Math.ceil(rows / 128)];
  gpu.run({
    name: 'normSums',
    read: { dGains, dOut },
    add: { dGain, dBias },
    ints: { size: x.size, dim, stride: parts * dim },
    threads: parts * dim,
    code: `fn main(i: i32) {
      var sums = vec2f();
      for (var at = i; at < u.size; at += u.stride) { sums += vec2f(dGains[at], dOut[at]); }
      add_dGain(i % u.dim, sums.x);
      add_dBias(i % u.dim, sums.y);
    }`,
  });
  return [dx, dGain, dBias];
});
