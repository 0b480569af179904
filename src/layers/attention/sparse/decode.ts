/** Decoding with a leak-free selector: new queries see the keys that a full pass would have listed for them. */
import * as tf from '../../../kernels/tf';
import { attendIndexed } from '../../../ops/indexed-attention';
import { sequenceStates } from '../../by-sequence';
import type { Heads, Pass } from '../../pass';
import { resized } from './aligned';
import { History } from './history';
import { joined, type Selector } from './selector';

/** A sequence whose last `count` tokens are new. */
export interface Step {
  history: History;
  count: number;
}

/** By sequence, the modality of each of this pass's tokens. Where only the device knows the lengths, of each slot. */
export function modalitiesOf({ modalities, layout: { batch, length, rows, packing } }: Pass): Int32Array[] {
  if (!packing) return new Array(batch).fill(new Int32Array(length));
  const all = modalities ?? new Int32Array(rows);
  return Array.from({ length: batch }, (_, i) => all.subarray(packing.offsets[i], packing.offsets[i + 1]));
}

/** Adds this pass's tokens to the layer's histories. Without a cache there are no steps. */
export function remember(layer: number, { q, k, v }: Heads, pass: Pass): Step[] {
  const { cache } = pass;
  const { batch, packing } = pass.layout;
  if (!cache) return [];
  if (!packing) throw new Error('A cache needs a packed layout, whose positions are known on the host.');
  const all = sequenceStates(cache, layer, batch, () => new History());
  return modalitiesOf(pass).map((modalities, i) => {
    const [history, count] = [all[i], modalities.length];
    const own = (part: tf.Tensor) => tf.slice(part, [i, 0, 0], [1, -1, count]);
    if (count > 0) tf.tidy(() => history.append([q, k, v].map(own), modalities));
    return { history, count };
  });
}

/** Slices one axis of a tensor of rank 5, through one of rank 3, which every backend can slice. */
function sliceLists(x: tf.Tensor, axis: 2 | 3, from: number, to: number): tf.Tensor {
  const flat = tf.reshape(x, [tf.util.sizeFromShape(x.shape.slice(0, axis)), x.shape[axis] ?? 1, -1]);
  const shape = x.shape.map((size, i) => (i === axis ? to - from : size));
  return tf.reshape(tf.slice(flat, [0, from, 0], [-1, to - from, -1]), shape);
}

/** [1, heads, count, headDim] */
function attendStep({ history, count }: Step, selector: Selector, pass: Pass): tf.Tensor {
  const { groupSize } = selector;
  const { length, latest, stores } = history;
  const first = length - count;
  const [firstGroup, lastGroup] = [first, length - 1].map((position) => Math.floor(position / groupSize));
  // Queries that span groups must start where a group does.
  const from = firstGroup === lastGroup ? first : firstGroup * groupSize;
  const queries = {
    q: tf.slice(stores[0], [0, 0, from], [1, -1, length - from]),
    queryPositions: tf.expandDims(tf.range(from, length, 1, 'int32'), 0),
  };
  if (latest?.group === firstGroup && firstGroup === lastGroup) {
    const { runs, mostKeys } = latest;
    return attendIndexed({ ...queries, k: stores[1], v: stores[2], runs }, { causal: true, groupSize, mostKeys }).out;
  }
  const tokens = history.aligned(groupSize);
  const { runs, keyMarks, queryRanges, mostKeys, required } = joined(selector.select(tokens, pass));
  // Rules describe single tokens, so they cannot be known ahead.
  if (!keyMarks) history.hold({ group: lastGroup, runs: sliceLists(runs, 2, lastGroup, lastGroup + 1), mostKeys });
  const lists = {
    runs: sliceLists(runs, 2, firstGroup, lastGroup + 1),
    keyMarks,
    queryRanges: queryRanges && sliceLists(queryRanges, 3, from, length),
  };
  const settings = { causal: true, groupSize, mostKeys, required };
  const { out } = attendIndexed({ ...queries, k: tokens.k, v: tokens.v, ...lists }, settings);
  return tf.slice(out, [0, 0, first - from], [1, -1, count]);
}

/** The outputs of this pass's queries, shaped like `q`, from those of each sequence that has any. */
export function bySequence(q: tf.Tensor4D, steps: Step[], attend: (step: Step) => tf.Tensor): tf.Tensor4D {
  const [, heads, length, dim] = q.shape;
  const outputs = steps.map((step) =>
    tf.tidy(() => (step.count > 0 ? resized(attend(step), length) : tf.fill([1, heads, length, dim], 0))),
  );
  return tf.concat(outputs) as tf.Tensor4D;
}

export function decode(q: tf.Tensor4D, steps: Step[], selector: Selector, pass: Pass): tf.Tensor4D {
  return bySequence(q, steps, (step) => attendStep(step, selector, pass));
}
