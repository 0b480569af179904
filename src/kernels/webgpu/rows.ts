/** A thread for each element, so that neighbouring threads touch neighbouring memory. An index out of range is none. */
import {
  GatherDot,
  GatherDotGrad,
  GatherRows,
  MergeHeads,
  ScatterRows,
  SplitHeads,
  WriteRows,
  WriteSlots,
} from '../definitions/rows';
import { dots } from './dots';
import { webgpu } from './register';

webgpu(GatherRows, ({ table, ids }, _, gpu) => {
  const [size, dim] = table.shape;
  const out = gpu.output([ids.size, dim]);
  gpu.run({
    name: 'gatherRows',
    read: { table, ids },
    write: { out },
    ints: { size, dim },
    threads: out.size,
    code: `fn main(i: i32) {
      let id = ids[i / u.dim];
      if (id >= 0 && id < u.size) { out[i] = table[id * u.dim + i % u.dim]; } else { out[i] = 0; }
    }`,
  });
  return out;
});

webgpu(ScatterRows, ({ x, ids }, { size }, gpu) => {
  const [, dim] = x.shape;
  const out = gpu.zeros([size, dim]);
  gpu.run({
    name: 'scatterRows',
    read: { x, ids },
    add: { out },
    ints: { size, dim },
    threads: x.size,
    code: `fn main(i: i32) {
      let id = ids[i / u.dim];
      if (id >= 0 && id < u.size) { add_out(id * u.dim + i % u.dim, x[i]); }
    }`,
  });
  return out;
});

webgpu(GatherDot, (inputs, _, gpu) => dots(gpu, inputs));

webgpu(GatherDotGrad, ({ x, table, ids, dOut }, _, gpu) => {
  const [[size, dim], [, picks]] = [table.shape, ids.shape];
  const [dx, dTable] = [gpu.output(x.shape), gpu.zeros(table.shape)];
  gpu.run({
    name: 'gatherDotGrad',
    read: { x, table, ids, dOut },
    write: { dx },
    add: { dTable },
    ints: { size, dim, picks },
    threads: x.size,
    code: `fn main(i: i32) {
      let first = i / u.dim * u.picks;
      var sum = 0.0;
      for (var pick = first; pick < first + u.picks; pick++) {
        let id = ids[pick];
        if (id < 0 || id >= u.size) { continue; }
        let at = id * u.dim + i % u.dim;
        sum += dOut[pick] * table[at];
        add_dTable(at, dOut[pick] * x[i]);
      }
      dx[i] = sum;
    }`,
  });
  return [dx, dTable];
});

webgpu(SplitHeads, ({ x, rowOfSlot }, { batch, heads, length }, gpu) => {
  const [rows, width] = x.shape;
  const out = gpu.output([batch, heads, length, width / heads]);
  gpu.run({
    name: 'splitHeads',
    read: { x, rowOfSlot },
    write: { out },
    ints: { rows, heads, length, dim: width / heads },
    threads: out.size,
    code: `fn main(i: i32) {
      let head = i / u.dim / u.length;
      var row = head / u.heads * u.length + i / u.dim % u.length;
      if (has_rowOfSlot) { row = i32(rowOfSlot[row]); }
      if (row >= 0 && row < u.rows) { out[i] = x[(row * u.heads + head % u.heads) * u.dim + i % u.dim]; } else { out[i] = 0; }
    }`,
  });
  return out;
});

webgpu(MergeHeads, ({ x, slotOfRow }, { rows, batch, heads, length }, gpu) => {
  const [, , , dim] = x.shape;
  const out = gpu.output([rows, heads * dim]);
  gpu.run({
    name: 'mergeHeads',
    read: { x, slotOfRow },
    write: { out },
    ints: { slots: batch * length, heads, length, dim },
    threads: out.size,
    code: `fn main(i: i32) {
      var slot = i / u.dim / u.heads;
      if (has_slotOfRow) { slot = i32(slotOfRow[slot]); }
      let head = slot / u.length * u.heads + i / u.dim % u.heads;
      if (slot >= 0 && slot < u.slots) { out[i] = x[(head * u.length + slot % u.length) * u.dim + i % u.dim]; } else { out[i] = 0; }
    }`,
  });
  return out;
});

webgpu(WriteSlots, ({ store, x }, { at }, gpu) => {
  const [[, , capacity, dim], [, , length]] = [store.shape, x.shape];
  const out = gpu.reuse(store);
  if (x.dataId === out.dataId) return out;
  gpu.run({
    name: 'writeSlots',
    read: { x },
    write: { out },
    ints: { piece: length * dim, stride: capacity * dim, offset: at * dim },
    threads: x.size,
    code: 'fn main(i: i32) { out[i / u.piece * u.stride + u.offset + i % u.piece] = x[i]; }',
  });
  return out;
});

webgpu(WriteRows, ({ store, x, ids }, _, gpu) => {
  const [size, dim] = store.shape;
  const out = gpu.reuse(store);
  gpu.run({
    name: 'writeRows',
    read: { x, ids },
    write: { out },
    ints: { size, dim },
    threads: x.size,
    code: `fn main(i: i32) {
      let id = ids[i / u.dim];
      if (id >= 0 && id < u.size) { out[id * u.dim + i % u.dim] = x[i]; }
    }`,
  });
  return out;
});
