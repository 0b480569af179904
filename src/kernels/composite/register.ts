import { givenInputs, type Inputs, type Kernel, type Outputs } from '../kernel';
import * as tf from '../tf';

const backends = ['cpu', 'wasm', 'webgl', 'webgpu', 'tensorflow'];

/** Registers a kernel written in stock tfjs ops, for every backend that has those. Temporaries are freed for it. */
export function composite<I extends Inputs, A extends object, O extends Outputs>(
  kernel: Kernel<I, A, O>,
  compute: (inputs: I, attrs: A) => O,
): void {
  for (const backendName of backends) {
    if (tf.getKernel(kernel.name, backendName)) continue; // a form written for that backend came first
    tf.registerKernel({
      kernelName: kernel.name,
      backendName,
      kernelFunc: ({ inputs, attrs }) => tf.tidy(() => compute(givenInputs<I>(inputs, attrs), attrs as A)),
    });
  }
}

/** How many elements a tiled kernel aims to hold at once. */
export const tiling = { elements: 2 ** 21 };

/** How many rows of `width` elements a tiled kernel should hold at once, so that memory grows linearly. */
export function tileRows(width: number): number {
  // Each of TensorFlow's ops costs a launch, and its devices have the memory.
  const elements = tiling.elements * (tf.getBackend() === 'tensorflow' ? 8 : 1);
  return Math.max(16, Math.floor(elements / Math.max(1, width)));
}

/**
 * Calls `compute(start, size)` on each tile of `rows` rows, freeing its temporaries before the next.
 * Its `joined` results are concatenated along `axis`, and its `summed` ones added up.
 */
export function overTiles(
  { rows, step, axis }: { rows: number; step: number; axis: number },
  compute: (start: number, size: number) => { joined: tf.Tensor[]; summed: tf.Tensor[] },
): { joined: tf.Tensor[]; summed: tf.Tensor[] } {
  const pieces: tf.Tensor[][] = [];
  let summed: tf.Tensor[] = [];
  for (let start = 0; start < rows; start += step) {
    const tile = tf.tidy(() => {
      const result = compute(start, Math.min(step, rows - start));
      return start === 0 ? result : { ...result, summed: result.summed.map((part, i) => tf.add(summed[i], part)) };
    });
    tf.dispose(summed);
    summed = tile.summed;
    pieces.push(tile.joined);
  }
  return {
    joined: pieces[0].map((_, i) =>
      tf.concat(
        pieces.map((piece) => piece[i]),
        axis,
      ),
    ),
    summed,
  };
}
