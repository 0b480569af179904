/** Selectors that ignore content, for the methods to be measured against. Neither leaks. */

import { deriveSeed, randomBits } from '../../../data/random';
import * as tf from '../../../kernels/tf';
import type { Host } from '../types';
import { atLeast, type ForcedBlocks, forcedBlocks, runsOfBlocks, visibleBlocks } from './blocks';
import type { Selector } from './selector';

interface Pattern extends ForcedBlocks {
  blockSize: number;
  /** Only makes decoding dense, as it is for a method with `lookahead`. */
  lookahead: boolean;
}

/** The sinks and the window, and nothing else. */
export function windowSelector({ causal }: Host, settings: Pattern): Selector {
  const { blockSize, lookahead, sinkBlocks, localBlocks } = settings;
  return {
    groupSize: blockSize,
    lookahead,
    select({ q, real }) {
      const kept = tf.mul(forcedBlocks(q.shape[2] / blockSize, settings), visibleBlocks(real, blockSize, causal));
      return { runs: runsOfBlocks(kept, blockSize), mostKeys: (sinkBlocks + 2 * localBlocks - 1) * blockSize };
    },
  };
}

/** [heads, blocks, blocks], uniform in (0, 1). A draw depends on its layer, head and place alone. */
function draws({ layer, heads }: Host, blocks: number): tf.Tensor {
  const values = new Float32Array(heads * blocks * blocks);
  for (let row = 0; row < heads * blocks; row++) {
    const seed = deriveSeed(layer, Math.floor(row / blocks), row % blocks);
    for (let j = 0; j < blocks; j++) values[row * blocks + j] = ((randomBits(seed, j) >>> 9) + 0.5) / 2 ** 23;
  }
  return tf.tensor3d(values, [heads, blocks, blocks]);
}

/** The sinks, the window, and random blocks up to an expected `density` in every row that those leave below it. */
export function randomSelector(host: Host, settings: Pattern, density: number): Selector {
  const { blockSize, lookahead } = settings;
  // Causality hides this much of the diagonal block.
  const unseen = host.causal ? (blockSize - 1) / (2 * blockSize) : 0;
  return {
    groupSize: blockSize,
    lookahead,
    select({ q, real }) {
      const blocks = q.shape[2] / blockSize;
      const visible = visibleBlocks(real, blockSize, host.causal);
      const forced = tf.mul(forcedBlocks(blocks, settings), visible);
      const [all, taken] = [visible, forced].map((mask) => tf.sub(tf.sum(mask, 3, true), unseen));
      const chance = tf.div(tf.sub(tf.mul(all, density), taken), tf.maximum(tf.sub(all, taken), 1));
      const drawn = tf.mul(atLeast(chance, draws(host, blocks)), visible);
      return { runs: runsOfBlocks(tf.maximum(drawn, forced), blockSize) };
    },
  };
}
