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
import type * as tf from '../tf';
import { matrixArguments } from './compact';
import { native } from './register';
import { rewritten } from './views';

native(GatherRows, ({ table, ids }, _, backend, output) => {
  const [size, dim] = table.shape;
  const out = output([ids.shape[0], dim]);
  const panels = backend.panels(table);
  if (panels) backend.call('unpack', matrixArguments(panels), { ids, out });
  else backend.call('gatherRows', { table, ids, size, dim, out });
  return out;
});

native(ScatterRows, ({ x, ids }, { size }, backend, output) => {
  const [, dim] = x.shape;
  const out = output([size, dim]);
  backend.call('scatterRows', { x, ids, size, dim, out });
  return out;
});

function gatherDotSizes({ table, ids }: { table: tf.Tensor; ids: tf.Tensor }) {
  return { size: table.shape[0], dim: table.shape[1], rows: ids.shape[0], picks: ids.shape[1] };
}

native(GatherDot, (inputs, _, backend, output) => {
  const out = output(inputs.ids.shape);
  backend.call('gatherDot', { ...inputs, ...gatherDotSizes(inputs), out });
  return out;
});

native(GatherDotGrad, (inputs, _, backend, output) => {
  const [dx, dTable] = [output(inputs.x.shape), output(inputs.table.shape)];
  backend.call('gatherDotGrad', { ...inputs, ...gatherDotSizes(inputs), dx, dTable });
  return [dx, dTable];
});

native(SplitHeads, ({ x, rowOfSlot }, { rows, batch, heads, length }, backend, output) => {
  const [, width] = x.shape;
  const shape = [batch, heads, length, width / heads];
  if (!rowOfSlot && rows === batch * length && (length === 1 || heads === 1)) return backend.reshaped(x, shape);
  const split = output(shape);
  backend.call('splitHeads', { tokens: x, split, rowOfSlot, rows, batch, heads, length, dim: width / heads });
  return split;
});

native(MergeHeads, ({ x, slotOfRow }, { rows, batch, heads, length }, backend, output) => {
  const [, , , dim] = x.shape;
  const shape = [rows, heads * dim];
  if (!slotOfRow && rows === batch * length && (length === 1 || heads === 1)) return backend.reshaped(x, shape);
  const tokens = output(shape);
  backend.call('mergeHeads', { tokens, split: x, slotOfRow, rows, batch, heads, length, dim });
  return tokens;
});

native(WriteSlots, ({ store, x }, { at }, backend, output) => {
  const [batch, heads, length, dim] = x.shape;
  const [, , capacity] = store.shape;
  const from = { shape: [batch * heads, length * dim], from: x, fromStrides: [length * dim, 1], fromOffset: 0 };
  const write = ([to]: tf.TensorInfo[]) => {
    const [out, width] = [backend.halves(to), capacity * dim];
    if (out) backend.call('narrow', { x, rows: batch * heads, n: length * dim, width, at: at * dim, out });
    else backend.call('stridedCopy', from, { to, toStrides: [width, 1], toOffset: at * dim });
  };
  return rewritten([store], backend, output, write, true)[0];
});

native(WriteRows, ({ store, x, ids }, _, backend, output) => {
  const [size, dim] = store.shape;
  return rewritten([store], backend, output, ([out]) => backend.call('writeRows', { x, ids, size, dim, out }))[0];
});
