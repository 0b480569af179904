/**
 * Zeng et al., "VCC: Scaling Transformers to 128K Tokens or More by Prioritizing Important Tokens" (2023).
 *
 * A few VIP tokens matter most to the prediction. Each block runs on those, on the tokens of the h segments that they
 * attend to most, and on one mean for each other segment of k tokens: r = VIPs + h·k + n/k − h rows in place of n. What
 * the block adds to a mean is added to all its tokens. A layer costs r² in attention and r in everything else, plus one
 * copy of the stored differences. With a tree of sizes, r grows with log n. No weights are added.
 *
 * As in the official code, a key's score gains the log of the tokens that it stands for, segments are ranked by
 * averaged softmax rather than by equation 53, and training explores and gates. Unlike it, a short last segment counts
 * as the tokens it has, any number of tokens may be VIP, and a sequence with no choice to make is not gated.
 */
import * as tf from '../../kernels/tf';
import { gatherRows } from '../../ops/rows';
import { takeAlong } from '../../ops/selection';
import type { Block } from '../block';
import { Layout, type Packing } from '../layout';
import type { Pass } from '../pass';
import { plainStack, type Stack } from '../stack';
import { int32, type Level, levelsOf } from './levels';
import type { VCCConfig } from './options';
import { Selector, type VCCHost } from './select';
import { childrenOf, reordered, type Store, storeOf, tokensOf, updated, type Visit } from './tree';

/** The same rows as separate pieces of at most `size` tokens. */
function piecesOf({ offsets, rowPositions }: Packing, size: number): Layout {
  const [starts, lengths]: number[][] = [[], []];
  for (let i = 1; i < offsets.length; i++) {
    for (let start = offsets[i - 1]; start < offsets[i]; start += size) {
      starts.push(start);
      lengths.push(Math.min(size, offsets[i] - start));
    }
  }
  return Layout.packed(lengths, (piece, index) => rowPositions[starts[piece] + index]);
}

/** Each sequence's rows, in order, as VIP and ordinary ones (section 3.1). */
function partition({ offsets }: Packing, { focus, ids }: Pass, { vipFirst, vipLast, vipTokens }: VCCConfig) {
  const marked = new Set(vipTokens);
  const [vip, ordinary]: number[][][] = [[], []];
  for (let sequence = 0; sequence + 1 < offsets.length; sequence++) {
    const [start, end] = offsets.subarray(sequence, sequence + 2);
    [vip[sequence], ordinary[sequence]] = [[], []];
    for (let row = start; row < end; row++) {
      const isVip =
        row < start + vipFirst ||
        row >= end - vipLast ||
        (ids && marked.has(ids[row])) ||
        focus?.(sequence, row - start);
      (isVip ? vip : ordinary)[sequence].push(row);
    }
    if (end > start && vip[sequence].length === 0) {
      throw new Error(
        'VCC needs a VIP token to guide it, but an input has none. Mask a token, list positions in the "vip" option of hiddenStates, or set vipFirst, vipLast or vipTokens.',
      );
    }
  }
  return { vip, ordinary };
}

/**
 * Which slots become the block's rows: for each sequence its VIP tokens, then each level's nodes that are not split.
 * The parts are the VIP rows and the levels' slots, and `slotOfRow` counts through all of them.
 */
function rowsOf(vipCounts: readonly number[], levels: readonly Level[]) {
  const sizes = [vipCounts.reduce((a, b) => a + b), ...levels.map(({ width }) => vipCounts.length * width)];
  const firsts = sizes.map((_, part) => sizes.slice(0, part).reduce((a, b) => a + b, 0));
  const rowOfSlot = sizes.map((size) => new Int32Array(size).fill(-1));
  const slotOfRow: number[] = [];
  const add = (part: number, slot: number) => {
    rowOfSlot[part][slot] = slotOfRow.push(firsts[part] + slot) - 1;
  };
  let nextVip = 0;
  const lengths = vipCounts.map((count, sequence) => {
    const start = slotOfRow.length;
    for (let i = 0; i < count; i++) add(0, nextVip++);
    for (const [depth, { width, expanded, filled }] of levels.entries())
      for (let slot = expanded; slot < filled[sequence]; slot++) add(depth + 1, sequence * width + slot);
    return slotOfRow.length - start;
  });
  return { layout: Layout.packed(lengths), slotOfRow: int32(slotOfRow), rowOfSlot: rowOfSlot.map(int32) };
}

/** Algorithm 1: from the top down, splits the best nodes of each level. */
function descend(levels: readonly Level[], roots: tf.Tensor, store: Store, selector: Selector): Visit[] {
  const visits: Visit[] = [];
  let visit: Visit = { nodes: roots, states: gatherRows(store[0], roots), gates: tf.fill([roots.size, 1], 0) };
  for (const [depth, { link }] of levels.entries()) {
    if (!link) continue;
    const above = levels[depth - 1];
    const { order, gates } = selector.rank(above, visit);
    const ranked = reordered(visit, order);
    // A node is split with the chance p, its score, and left whole with the chance 1 - p.
    visits.push({ ...ranked, gates: tf.sub(ranked.gates, gates) });
    visit = childrenOf({ ...ranked, gates: tf.add(ranked.gates, gates) }, above, link, store[depth]);
  }
  return [...visits, visit];
}

function compressed(
  config: VCCConfig,
  host: VCCHost,
  blocks: readonly Block[],
  x: tf.Tensor2D,
  pass: Pass,
  packing: Packing,
) {
  const { vip, ordinary } = partition(packing, pass, config);
  const [vipRows, ordinaryRows] = [vip.flat(), ordinary.flat()];
  if (ordinaryRows.length === 0) return plainStack(blocks, x, pass);
  const positionOf = (row: number) => packing.rowPositions[row];
  const { levels, roots } = levelsOf(
    ordinary.map((rows) => rows.map(positionOf)),
    config,
  );
  const counts = vip.map((rows) => rows.length);
  const vipLayout = Layout.packed(counts, (sequence, index) => positionOf(vip[sequence][index]));
  const [vipPositions, vipZeros] = [int32(vipRows.map(positionOf)), tf.fill([vipRows.length, 1], 0)];
  const { layout, slotOfRow, rowOfSlot } = rowsOf(counts, levels);
  const join = (parts: tf.Tensor[]) => gatherRows(tf.concat(parts), slotOfRow);

  const layer = (block: Block, vips: tf.Tensor2D, store: Store) => {
    const selector = new Selector(config, host, block, { states: vips, layout: vipLayout, counts }, pass.random);
    const visits = descend(levels, roots, store, selector);
    const rows = join([vips, ...visits.map(({ states }) => states)]);
    const gates = join([vipZeros, ...visits.map(({ gates }) => gates)]);
    const logSizes = join([vipZeros, ...visits.map(({ nodes }, i) => gatherRows(levels[i].logSizes, nodes))]);
    const positions = tf.concat([vipPositions, ...visits.map(({ nodes }, i) => takeAlong(levels[i].positions, nodes))]);
    // The gate 1 + g multiplies a row's increment, and its log, which at g = 0 has the gradient of g, joins its score.
    const output = block.forward(rows, {
      ...pass,
      layout: layout.moved(takeAlong(positions, slotOfRow)),
      keyBias: tf.add(logSizes, gates),
    });
    const increment = tf.mul(tf.sub(output, rows), tf.add(gates, 1));
    const increments = rowOfSlot.slice(1).map((slots) => gatherRows(increment, slots));
    return { vips: gatherRows(output, rowOfSlot[0]), store: updated(levels, store, visits, increments) };
  };

  let state = tf.tidy(() => ({
    vips: gatherRows(x, int32(vipRows)),
    store: storeOf(levels, gatherRows(x, int32(ordinaryRows))),
  }));
  x.dispose();
  for (const block of blocks) {
    const before = state;
    state = tf.tidy(() => layer(block, before.vips, before.store));
    tf.dispose(before);
  }
  const places = new Int32Array(pass.layout.rows);
  for (const [place, row] of [...vipRows, ...ordinaryRows].entries()) places[row] = place;
  return gatherRows(tf.concat([state.vips, tokensOf(levels, state.store)]), places);
}

export function vccStack(config: VCCConfig, host: VCCHost): Stack {
  return (blocks, x, pass) => {
    const { packing } = pass.layout;
    if (!packing) throw new Error('VCC needs a packed batch.');
    const [first, rest] = [blocks.slice(0, config.localLayers), blocks.slice(config.localLayers)];
    const local = first.length > 0 ? plainStack(first, x, { ...pass, layout: piecesOf(packing, config.localSize) }) : x;
    return rest.length > 0 ? tf.tidy(() => compressed(config, host, rest, local, pass, packing)) : local;
  };
}
