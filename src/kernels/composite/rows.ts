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
import * as tf from '../tf';
import { composite, overTiles, tileRows } from './register';

/**
 * Stock gather and scatter refuse -1, so it is sent to row 0, and multiplying by `present` [rows, 1] cancels what it
 * touches, provided that is finite. `tf.where` would not mind, but its broadcasting is very slow on wasm.
 */
function withoutGaps(ids: tf.Tensor) {
  const flat = tf.reshape(ids, [-1]);
  const zero = tf.scalar(0, 'int32');
  return { safe: tf.maximum(flat, zero), present: tf.expandDims(tf.cast(tf.greaterEqual(flat, zero), 'float32'), 1) };
}

function gather(table: tf.Tensor, ids: tf.Tensor): tf.Tensor {
  const { safe, present } = withoutGaps(ids);
  return tf.mul(tf.gather(table, safe), present);
}

function scatter(x: tf.Tensor, ids: tf.Tensor, size: number): tf.Tensor {
  const { safe, present } = withoutGaps(ids);
  return tf.scatterND(tf.expandDims(safe, 1), tf.mul(x, present), [size, ...x.shape.slice(1)]);
}

composite(GatherRows, ({ table, ids }) => gather(table, ids));
composite(ScatterRows, ({ x, ids }, { size }) => scatter(x, ids, size));

function overPicks(
  { x, table, ids }: { x: tf.Tensor; table: tf.Tensor; ids: tf.Tensor },
  compute: (take: (all: tf.Tensor) => tf.Tensor, picked: tf.Tensor) => { joined: tf.Tensor[]; summed: tf.Tensor[] },
) {
  const [rows, picks] = ids.shape;
  const [, dim] = x.shape;
  return overTiles({ rows, step: tileRows(picks * dim), axis: 0 }, (start, size) => {
    const take = (all: tf.Tensor) => tf.slice(all, start, size);
    return compute(take, tf.reshape(gather(table, take(ids)), [size, picks, dim]));
  });
}

composite(GatherDot, (inputs) => {
  const dots = overPicks(inputs, (take, picked) => ({
    joined: [tf.sum(tf.mul(picked, tf.expandDims(take(inputs.x), 1)), 2)],
    summed: [],
  }));
  return dots.joined[0];
});

composite(GatherDotGrad, (inputs) => {
  const { x, table, ids, dOut } = inputs;
  const [size, dim] = table.shape;
  const { joined, summed } = overPicks(inputs, (take, picked) => {
    const dDots = tf.expandDims(take(dOut), 2);
    const dPicked = tf.reshape(tf.mul(dDots, tf.expandDims(take(x), 1)), [-1, dim]);
    return { joined: [tf.sum(tf.mul(picked, dDots), 1)], summed: [scatter(dPicked, take(ids), size)] };
  });
  return [joined[0], summed[0]];
});

/** `gather` in fewer ops, for a table that is no larger than the result. */
const pick = (x: tf.Tensor, ids?: tf.Tensor) =>
  ids
    ? tf.gather(
        tf.pad(x, [
          [1, 0],
          [0, 0],
        ]),
        tf.add(tf.reshape(ids, [-1]), tf.scalar(1, 'int32')),
      )
    : x;

composite(SplitHeads, ({ x, rowOfSlot }, { batch, heads, length }) => {
  const slots = pick(x, rowOfSlot);
  if (heads === 1) return tf.reshape(slots, [batch, 1, length, -1]);
  return tf.transpose(tf.reshape(slots, [batch, length, heads, -1]), [0, 2, 1, 3]);
});

composite(MergeHeads, ({ x, slotOfRow }, { batch, length }) =>
  pick(tf.reshape(x.shape[1] === 1 ? x : tf.transpose(x, [0, 2, 1, 3]), [batch * length, -1]), slotOfRow),
);

composite(WriteSlots, ({ store, x }, { at }) => {
  const [, , length] = x.shape;
  const [, , capacity] = store.shape;
  const kept = (start: number, end: number) =>
    end > start ? [tf.slice(store, [0, 0, start], [-1, -1, end - start])] : [];
  return tf.concat([...kept(0, at), x, ...kept(at + length, capacity)], 2);
});

composite(WriteRows, ({ store, x, ids }) => {
  const [size] = store.shape;
  const kept = tf.sub(1, scatter(tf.ones([ids.size, 1]), ids, size));
  return tf.add(tf.mul(store, kept), scatter(x, ids, size));
});
