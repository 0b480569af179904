/**
 * The shape of VCC's tree for one batch, worked out on the host. Which nodes a layer visits is decided on the device,
 * but how many it can visit follows from the lengths alone, so nothing has to be read back.
 */
import * as tf from '../../kernels/tf';
import type { VCCConfig } from './options';

/** The segments of one size, numbered through the batch. The last level's segments are single tokens. */
export interface Level {
  nodes: number;
  /** int32 [nodes]: the rounded mean position of each node's tokens */
  positions: tf.Tensor1D;
  /** [nodes, 1]: the log of the number of tokens in each node. A sequence's last node may be short. */
  logSizes: tf.Tensor2D;
  /** A layer visits nodes in slots, [batch, width]. */
  width: number;
  /** Once the slots are ranked, this many at the front are split. */
  expanded: number;
  /** For each sequence, the slots from this one on are sure to be empty. */
  filled: number[];
  /** For each sequence, whether it matters which nodes are split. */
  choosing: boolean[];
  /** How the nodes hang from the level above, if there is one. */
  link?: Link;
}

export interface Link {
  /** int32 [nodes] */
  parents: tf.Tensor1D;
  /** [nodes, 1]: each node's share of its parent's tokens */
  shares: tf.Tensor2D;
  /** [parents, branching]: each parent's children, counted from 1 so that a row of zeros means none */
  children: tf.Tensor2D;
  /** int32 [batch · width]: for each slot, the ranked slot above that it is split from */
  parentSlots: tf.Tensor1D;
}

export const largest = (values: readonly number[]) => values.reduce((a, b) => Math.max(a, b), 0);
export const int32 = (values: ArrayLike<number>) => tf.tensor1d(Int32Array.from(values), 'int32');
export const column = (values: ArrayLike<number>) => tf.tensor2d(Float32Array.from(values), [values.length, 1]);

/** Cuts each sequence into segments. `firsts` holds the number of each sequence's first one. */
function cut(sequences: readonly (readonly number[])[], size: number) {
  const [sizes, positions, firsts, counts]: number[][] = [[], [], [], []];
  for (const tokens of sequences) {
    firsts.push(sizes.length);
    counts.push(Math.ceil(tokens.length / size));
    for (let start = 0; start < tokens.length; start += size) {
      const end = Math.min(tokens.length, start + size);
      let sum = 0;
      for (let i = start; i < end; i++) sum += tokens[i];
      sizes.push(end - start);
      positions.push(Math.round(sum / (end - start)));
    }
  }
  return { size, sizes, positions, firsts, counts };
}

type Segments = ReturnType<typeof cut>;

function linkOf(upper: Segments, lower: Segments, above: Level, branching: number): Link {
  const ratio = upper.size / lower.size;
  const parents = new Int32Array(lower.sizes.length);
  const children = new Float32Array(above.nodes * branching);
  for (const [sequence, count] of lower.counts.entries()) {
    for (let i = 0; i < count; i++) {
      const node = lower.firsts[sequence] + i;
      parents[node] = upper.firsts[sequence] + Math.floor(i / ratio);
      children[parents[node] * branching + (i % ratio)] = node + 1;
    }
  }
  const width = above.expanded * branching;
  const parentSlots = new Int32Array(lower.counts.length * width).map(
    (_, slot) => Math.floor(slot / width) * above.width + Math.floor((slot % width) / branching),
  );
  return {
    parents: int32(parents),
    shares: column(lower.sizes.map((size, node) => size / upper.sizes[parents[node]])),
    children: tf.tensor2d(children, [above.nodes, branching]),
    parentSlots: int32(parentSlots),
  };
}

/**
 * The levels from the top down, and the nodes in the top one's slots. They hold tensors: call this inside `tf.tidy`.
 * @param sequences The positions of each sequence's ordinary tokens, of which there must be one somewhere.
 */
export function levelsOf(
  sequences: readonly (readonly number[])[],
  { segmentSize, expanded: budgets }: Pick<VCCConfig, 'segmentSize' | 'expanded'>,
): { levels: Level[]; roots: tf.Tensor1D } {
  const cuts = [...segmentSize, 1].map((size) => cut(sequences, size));
  const levels: Level[] = [];
  for (const [depth, segments] of cuts.entries()) {
    const { size, sizes, counts } = segments;
    const [above, isLast] = [levels.at(-1), depth === segmentSize.length];
    let [width, filled] = [largest(counts), counts];
    let link: Link | undefined;
    if (above) {
      const branching = Math.min(cuts[depth - 1].size / size, width);
      link = linkOf(cuts[depth - 1], segments, above, branching);
      width = above.expanded * branching;
      // Ranking puts empty slots last, but tokens are not ranked: a short segment leaves a gap among them.
      filled = above.filled.map((slots, i) =>
        Math.min(Math.min(slots, above.expanded) * branching, isLast ? Infinity : counts[i]),
      );
    }
    const expanded = isLast ? 0 : Math.min(budgets[depth], width);
    levels.push({
      nodes: sizes.length,
      positions: int32(segments.positions),
      logSizes: column(sizes.map(Math.log)),
      width,
      expanded,
      filled,
      choosing: filled.map((slots) => size > 1 && slots > expanded),
      link,
    });
  }
  const [{ firsts, counts }, { width }] = [cuts[0], levels[0]];
  const roots = counts.flatMap((count, i) => Array.from({ length: width }, (_, j) => (j < count ? firsts[i] + j : -1)));
  return { levels, roots: int32(roots) };
}
