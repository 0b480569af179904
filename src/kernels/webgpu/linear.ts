import { Activation, ActivationGrad, activationNames, Linear, LinearWeightGrad } from '../definitions/linear';
import type * as tf from '../tf';
import { dots } from './dots';
import type { Gpu } from './gpu';
import { webgpu } from './register';
import { blockStorer, tileCode, tileLoader, tileSize } from './tiles';

const rowOfX = 'select(-1, corner.x + r, corner.x + r < u.rows)';
const linearCode = `${tileCode}
  var<private> corner: vec2i;
  ${tileLoader('x', 'A', 'u.dim', rowOfX)}
  ${tileLoader('weight', 'B', 'u.dim', 'select(-1, corner.y + r, corner.y + r < u.outputs)')}
  ${blockStorer('out', 'u.outputs', rowOfX, 'if (has_bias) { out[at] = value + bias[column]; } else { out[at] = value; }')}
  fn main(group: i32, lane: i32) {
    let across = ceilDiv(u.outputs, TILE);
    corner = vec2i(group / across, group % across) * TILE;
    var sum = mat4x4f();
    for (var d = 0; d < u.dim; d += TILE) {
      load_x(d, lane);
      load_weight(d, lane);
      sum += productABt(u.dim - d, lane);
    }
    store_out(sum, corner.y, lane);
  }`;

webgpu(Linear, ({ x, weight, bias }, _, gpu) => {
  const [rows, dim] = x.shape;
  const [outputs] = weight.shape;
  // Decoding has too few rows to fill a tile, and is bound by reading the weights.
  if (rows <= 4) return dots(gpu, { x, table: weight, bias });
  const out = gpu.output([rows, outputs]);
  gpu.run({
    name: 'linear',
    read: { x, weight, bias },
    write: { out },
    ints: { rows, dim, outputs },
    groups: Math.ceil(rows / tileSize) * Math.ceil(outputs / tileSize),
    code: linearCode,
  });
  return out;
});

const rowInPart = 'select(-1, top + r, top + r < bottom)';
const weightGradCode = `${tileCode}
  var<private> corner: vec2i;
  var<private> top: i32;
  var<private> bottom: i32;
  ${tileLoader('dy', 'A', 'u.outputs', rowInPart)}
  ${tileLoader('x', 'B', 'u.dim', rowInPart)}
  ${blockStorer('dWeight', 'u.dim', 'select(-1, corner.x + r, corner.x + r < u.outputs)', 'add_dWeight(at, value);')}
  fn main(group: i32, lane: i32) {
    let across = ceilDiv(u.dim, TILE);
    corner = vec2i(group % u.tiles / across, group % across) * TILE;
    let first = group / u.tiles * u.part;
    let end = min(first + u.part, u.rows);
    bottom = end;
    var sum = mat4x4f();
    for (var row = first; row < end; row += TILE) {
      top = row;
      load_dy(corner.x, lane);
      load_x(corner.y, lane);
      sum += productAtB(end - row, lane);
    }
    store_dWeight(sum, corner.y, lane);
    let output = corner.x + lane;
    if (has_dBias && corner.y == 0 && lane < TILE && output < u.outputs) {
      var total = 0.0;
      for (var row = first; row < end; row++) { total += dy[row * u.outputs + output]; }
      add_dBias(output, total);
    }
  }`;

/** Adds dyᵀ x and the sum of dy's rows. The result is small and the rows are many, so workgroups share the rows. */
export function addWeightGradients(gpu: Gpu, x: tf.Tensor, dy: tf.Tensor, dWeight: tf.Tensor, dBias?: tf.Tensor): void {
  const [[rows, dim], [, outputs]] = [x.shape, dy.shape];
  const tiles = Math.ceil(outputs / tileSize) * Math.ceil(dim / tileSize);
  const part = tileSize * Math.max(4, Math.ceil((rows * tiles) / tileSize / 512));
  gpu.run({
    name: 'weightGradients',
    read: { x, dy },
    add: { dWeight, dBias },
    ints: { rows, dim, outputs, tiles, part },
    groups: tiles * Math.ceil(rows / part),
    code: weightGradCode,
  });
}

webgpu(LinearWeightGrad, ({ x, dy }, _, gpu) => {
  const [[, dim], [, outputs]] = [x.shape, dy.shape];
  const [dWeight, dBias] = [gpu.zeros([outputs, dim]), gpu.zeros([outputs])];
  addWeightGradients(gpu, x, dy, dWeight, dBias);
  return [dWeight, dBias];
});

// Every activation is x · share(x). The normal distribution function is formula 7.1.26 of Abramowitz and Stegun.
const shareCode = `
  fn logistic(z: f32) -> vec2f {
    let s = 1 / (1 + exp(min(-z, 80)));
    return vec2f(s, s * (1 - s));
  }
  /** The share and its slope. */
  fn share(value: f32) -> vec2f {
    let z = clamp(value, -100, 100);
    switch (u.activation) {
      case ${activationNames.indexOf('silu')}: { return logistic(z); }
      case ${activationNames.indexOf('gelu')}: {
        let t = 1 / (1 + ${0.3275911 * Math.SQRT1_2} * abs(z));
        let bell = exp(-0.5 * z * z);
        let tail = 0.5 * bell * t * (0.254829592 + t * (-0.284496736 + t * (1.421413741 + t * (-1.453152027 + t * 1.061405429))));
        return vec2f(select(tail, 1 - tail, z > 0), bell * ${1 / Math.sqrt(2 * Math.PI)});
      }
      case ${activationNames.indexOf('gelu-tanh')}: {
        const factor = ${2 * Math.sqrt(2 / Math.PI)};
        return logistic(factor * z * (1 + 0.044715 * z * z)) * vec2f(1, factor * (1 + 3 * 0.044715 * z * z));
      }
      default: { return vec2f(f32(value > 0), 0); }
    }
  }`;

webgpu(Activation, ({ x, gate }, { activation }, gpu) => {
  const out = gpu.output(x.shape);
  gpu.run({
    name: 'activation',
    read: { x, gate },
    write: { out },
    ints: { activation: activationNames.indexOf(activation) },
    threads: x.size,
    code: `${shareCode}
      fn main(i: i32) {
        var y = x[i] * share(x[i]).x;
        if (has_gate) { y *= gate[i]; }
        out[i] = y;
      }`,
  });
  return out;
});

webgpu(ActivationGrad, ({ x, gate, dOut }, { activation }, gpu) => {
  const [dx, dGate] = [gpu.output(x.shape), gate && gpu.output(x.shape)];
  gpu.run({
    name: 'activationGrad',
    read: { x, gate, dOut },
    write: { dx, dGate },
    ints: { activation: activationNames.indexOf(activation) },
    threads: x.size,
    code: `${shareCode}
      fn main(i: i32) {
        let s = share(x[i]);
        var slope = s.x + x[i] * s.y;
        if (has_gate) {
          slope *= gate[i];
          dGate[i] = dOut[i] * x[i] * s.x;
        }
        dx[i] = dOut[i] * slope;
      }`,
  });
  return dGate ? [dx, dGate] : [dx];
});
