/** Tensors seen through strides, as the addon's element-wise functions take them. */
import * as tf from '../tf';
import type { NativeBackend } from './backend';
import type { Output } from './register';

export interface View {
  tensor: tf.TensorInfo;
  strides: number[];
  offset: number;
}

/** The tensor in its own order, from the element at `begin` on. */
export function viewOf(tensor: tf.TensorInfo, begin: number[] = []): View {
  const strides = tensor.shape.slice();
  let offset = 0;
  for (let axis = strides.length - 1, stride = 1; axis >= 0; stride *= tensor.shape[axis--]) {
    strides[axis] = stride;
    offset += (begin[axis] ?? 0) * stride;
  }
  return { tensor, strides, offset };
}

/** The tensor repeated along its axes of size 1, and along new leading ones up to `rank`. */
export function broadcastView(tensor: tf.TensorInfo, rank: number): View {
  const strides = viewOf(tensor).strides.map((stride, axis) => (tensor.shape[axis] === 1 ? 0 : stride));
  return { tensor, strides: [...new Array(rank - strides.length).fill(0), ...strides], offset: 0 };
}

/** The addon's arguments for walking views over `shape`, with axes merged where that makes longer contiguous runs. */
export function walk(shape: number[], views: Record<string, View>): Record<string, unknown> {
  const all = Object.values(views);
  const sizes: number[] = [];
  const strides = all.map((): number[] => []);
  shape.forEach((size, axis) => {
    if (size === 1) return;
    const merges = sizes.length > 0 && all.every((view, i) => strides[i].at(-1) === view.strides[axis] * size);
    sizes.push(merges ? size * (sizes.pop() ?? 1) : size);
    for (const [i, view] of all.entries()) strides[i][sizes.length - 1] = view.strides[axis];
  });
  const args: Record<string, unknown> = { shape: sizes.length > 0 ? sizes : [1] };
  Object.keys(views).forEach((name, i) => {
    args[name] = all[i].tensor;
    args[`${name}Strides`] = sizes.length > 0 ? strides[i] : [0];
    args[`${name}Offset`] = all[i].offset;
  });
  return args;
}

export function copyView(backend: NativeBackend, shape: number[], from: View, to: View): void {
  const isSmall = shape.length > 0 && backend.copiesSooner(tf.util.sizeFromShape(shape));
  const args = isSmall ? { shape, fromStrides: from.strides, toStrides: to.strides } : walk(shape, { from, to });
  if (to.tensor.dtype === 'float32' && !isSmall) {
    backend.call('stridedCopy', args);
    return;
  }
  const [source, target] = [backend.values(from.tensor), backend.values(to.tensor)];
  const { shape: sizes, fromStrides, toStrides } = args as Record<string, number[]>;
  const copy = (axis: number, read: number, write: number) => {
    const [size, readStep, writeStep] = [sizes[axis], fromStrides[axis], toStrides[axis]];
    if (axis < sizes.length - 1)
      for (let i = 0; i < size; i++) copy(axis + 1, read + i * readStep, write + i * writeStep);
    else if (readStep === 1 && writeStep === 1 && size >= 64) target.set(source.subarray(read, read + size), write);
    else for (let i = 0; i < size; i++) target[write + i * writeStep] = source[read + i * readStep];
  };
  copy(0, from.offset, to.offset);
}

/**
 * Lets `write` change each store: its own memory if nothing else can see that, and otherwise a copy.
 * @param keepsHalves Whether `write` can write float16. Otherwise such a store is widened.
 */
export function rewritten(
  stores: tf.TensorInfo[],
  backend: NativeBackend,
  output: Output,
  write: (results: tf.TensorInfo[]) => void,
  keepsHalves = false,
): tf.TensorInfo[] {
  const results = stores.map((store) => {
    const halves = backend.halves(store);
    if (backend.isExclusive(store) && !backend.panels(store) && (!halves || keepsHalves)) return store;
    if (halves && keepsHalves) return backend.halved(store);
    const copy = output(store.shape);
    copyView(backend, store.shape, viewOf(store), viewOf(copy));
    return copy;
  });
  write(results);
  return results.map((result, i) => (result === stores[i] ? backend.reshaped(result, result.shape) : result));
}
