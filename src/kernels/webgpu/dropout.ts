import { Dropout } from '../definitions/dropout';
import { webgpu } from './register';
import { dropoutCode, dropoutInts } from './snippets';

webgpu(Dropout, ({ x, residual }, attrs, gpu) => {
  const [, dim] = x.shape;
  const out = gpu.output(x.shape);
  gpu.run({
    name: 'dropout',
    read: { x, residual },
    write: { out },
    ints: { dim, ...dropoutInts(attrs) },
    threads: x.size,
    code: `${dropoutCode}
      fn main(i: i32) {
        var y = x[i] * dropoutFactor(dropoutRow(i / u.dim), dropoutColumn(i % u.dim));
        if (has_residual) { y += residual[i]; }
        out[i] = y;
      }`,
  });
  return out;
});
