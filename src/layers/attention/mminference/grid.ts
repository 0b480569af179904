/**
 * The Grid head (Algorithms 1 and 5), and A-shape as a grid without lines. Three sweeps cover the union of the lines,
 * each pair once: the sinks, the window and the columns; the slashes; and the rows.
 */
import * as tf from '../../../kernels/tf';
import { argsort, quotient, sumAlong, takeAlong } from '../../../ops/selection';
import { runsOf } from '../sparse/blocks';
import { bestLines, type Estimate } from './estimate';
import type { Grid } from './options';
import { asIndices, type Frame, isBelow, isOther, type Listing, only, residue, type Sweep, seated } from './sweep';

/** The queries in a tile of the native kernel, and in one of its vectors. */
const [widestGroup, narrowestGroup] = [64, 16];

/** The stride and the phase, [batch, 1] each. */
export function readGrid(estimate: Estimate, { lines, strides }: Grid, causal: boolean): tf.Tensor[] {
  if (lines[0] !== 'slashes') return bestLines(estimate.columns(), strides);
  const lead = causal ? 0 : estimate.width;
  return bestLines(estimate.diagonals(lead), strides, lead);
}

/** A grid laid over a frame. */
class Lines {
  readonly batch: number;
  readonly sinks: number;
  /** A bound on the keys along one line */
  readonly longest: number;
  private residues?: { keys: tf.Tensor; places: tf.Tensor };

  constructor(
    readonly frame: Frame,
    readonly grid: Grid,
    readonly stride: tf.Tensor,
    readonly phase: tf.Tensor,
  ) {
    this.batch = frame.places.shape[0];
    this.sinks = Math.min(grid.sinks, frame.keys);
    this.longest = Math.ceil(frame.keys / grid.strides[0]);
  }

  keyResidues(): tf.Tensor {
    return this.allResidues().keys;
  }

  placeResidues(): tf.Tensor {
    return this.allResidues().places;
  }

  /** The window [from, to) of the queries at these places, cut to the keys. */
  window(places: tf.Tensor): tf.Tensor[] {
    const { keys } = this.frame;
    const window = Math.min(this.grid.window, keys);
    const from = this.grid.segmented ? tf.mul(quotient(places, window), window) : tf.sub(places, window - 1);
    return [tf.relu(from), tf.minimum(tf.add(this.grid.segmented ? from : places, window), keys)];
  }

  /** How many keys before `end` have this residue. */
  before(end: tf.Tensor | number, wanted: tf.Tensor): tf.Tensor {
    return quotient(tf.add(end, tf.sub(tf.sub(this.stride, wanted), 1)), this.stride);
  }

  /** 1 for the queries that see everything. */
  fullRows(): tf.Tensor | undefined {
    const { rows, places, remaining } = this.frame;
    if (this.grid.lastRows > 0) return isBelow(remaining(), this.grid.lastRows);
    return this.grid.lines.includes('rows')
      ? tf.sub(1, isOther(rows === places ? this.placeResidues() : residue(rows, this.stride), this.phase))
      : undefined;
  }

  /** 1 for the queries whose slashes are more than the columns. */
  offColumns(): tf.Tensor {
    const { places } = this.frame;
    if (!this.grid.lines.includes('columns')) return tf.fill(places.shape, 1);
    return isOther(this.placeResidues(), this.phase);
  }

  private allResidues() {
    const { keyIds, places } = this.frame;
    this.residues ??= { keys: residue(keyIds, this.stride), places: residue(places, this.stride) };
    return this.residues;
  }
}

/** The columns are gathered in front of the keys, so that a group reads those outside its band as one run. */
function bandSweep(lines: Lines, places: tf.Tensor): Sweep {
  const { frame, grid, batch, sinks, stride, phase } = lines;
  const { causal, keys, keyIds, groupSize, blockSize } = frame;
  const width = grid.lines.includes('columns') ? lines.longest : 0;
  const starts = tf.reshape(frame.starts, [batch, -1]);
  const last = tf.add(starts, blockSize - 1);
  const from = tf.maximum(lines.window(starts)[0], sinks);
  const to = tf.maximum(causal ? tf.minimum(tf.add(last, 1), keys) : lines.window(last)[1], from);
  const spans = [
    [width, width + sinks],
    [tf.add(from, width), tf.add(to, width)],
    ...(width > 0 ? [[lines.before(sinks, phase), lines.before(from, phase)]] : []),
    ...(width > 0 && !causal ? [[lines.before(to, phase), width]] : []),
  ];
  const zeros = tf.fill(starts.shape, 0);
  const [begins, ends] = [0, 1].map((side) =>
    tf.stack(
      spans.map((span) => tf.add(zeros, span[side])),
      2,
    ),
  );

  const columns = width > 0 ? tf.add(tf.mul(tf.range(0, width), stride), phase) : undefined;
  // Within the band, a key outside a query's own window is hidden unless it is a sink or a column.
  let marks = sinks > 0 ? only(keyIds, isBelow(sinks - 1, keyIds)) : keyIds;
  if (columns) marks = tf.concat([tf.fill(columns.shape, -1), only(marks, isOther(lines.keyResidues(), phase))], 1);
  const [low, high] = lines.window(places);
  const ranges = [[tf.fill(low.shape, 0), low], ...(causal ? [] : [[high, tf.fill(high.shape, keys)]])];
  return {
    places,
    keyIds: columns && tf.concat([only(columns, isBelow(columns, keys)), keyIds], 1),
    runs: runsOf(begins, tf.sub(ends, begins)),
    groupSize,
    mostKeys: sinks + width + blockSize + (causal ? 1 : 2) * grid.window,
    gaps: { marks, ranges },
  };
}

/** Queries and keys are ordered by residue, which turns the slashes into one dense triangle for each residue. */
function slashSweep(lines: Lines, places: tf.Tensor): Sweep {
  const { frame, grid, batch, sinks, stride } = lines;
  const { keys } = frame;
  const queries = places.size / batch;
  const classes = grid.strides[grid.strides.length - 1];
  const groupSize = Math.min(queries, widestGroup, Math.max(narrowestGroup, Math.ceil(queries / classes)));
  // Each residue starts a group of its own, so that no tile holds pairs of two.
  const groups = Math.floor(queries / groupSize) + Math.min(classes, queries);
  const real = isBelow(-1, places);
  const own = only(lines.placeResidues(), real);
  const sizes = sumAlong(real, asIndices(own), classes);
  const spare = tf.sub(tf.mul(quotient(tf.add(sizes, groupSize - 1), groupSize), groupSize), sizes);
  const ranks = tf.cast(argsort(argsort(tf.add(own, tf.mul(tf.sub(1, real), classes + 1)))), 'float32');
  const seats = only(tf.add(ranks, takeAlong(tf.cumsum(spare, 1, true), asIndices(own))), real);
  const seating = { seats, count: groups * groupSize };
  const moved = seated(places, seating);

  const leaders = tf.reshape(tf.slice(tf.reshape(moved, [-1, groupSize]), [0, 0], [-1, 1]), [batch, groups]);
  const wanted = residue(leaders, stride);
  const all = tf.fill(stride.shape, keys);
  const begins = tf.add(tf.mul(wanted, quotient(all, stride)), tf.minimum(wanted, residue(all, stride)));
  const skipped = lines.before(sinks, wanted);
  const lengths = tf.sub(lines.before(keys, wanted), skipped);
  const keyIds = tf.cast(argsort(lines.keyResidues()), 'float32');
  return {
    seating,
    places: moved,
    keyIds,
    runs: runsOf(tf.expandDims(tf.add(begins, skipped), 2), tf.expandDims(lengths, 2)),
    groupSize,
    mostKeys: lines.longest,
    gaps: { marks: keyIds, ranges: [lines.window(moved)] },
  };
}

/** The queries that see everything, gathered into full tiles. */
function rowSweep({ frame, grid, batch }: Lines, places: tf.Tensor): Sweep {
  const { keys, rowSpan } = frame;
  const count = Math.min(places.size / batch, grid.lastRows || Math.ceil(rowSpan / grid.strides[0]));
  const real = isBelow(-1, places);
  const seating = { seats: only(tf.cumsum(real, 1, true), real), count };
  return {
    seating,
    places: seated(places, seating),
    runs: runsOf(tf.fill([batch, Math.ceil(count / widestGroup), 1], 0), tf.scalar(keys)),
    groupSize: widestGroup,
    mostKeys: keys,
  };
}

function countsOf(lines: Lines): tf.Tensor {
  const { frame, grid, phase } = lines;
  const reach = frame.causal ? tf.add(frame.places, 1) : frame.keyCounts;
  const sinks = tf.minimum(reach, lines.sinks);
  const [from, to] = lines.window(frame.places).map((end) => tf.minimum(tf.maximum(end, sinks), reach));
  const elsewhere = (wanted: tf.Tensor) => {
    const between = (a: tf.Tensor, b: tf.Tensor) => tf.sub(lines.before(b, wanted), lines.before(a, wanted));
    return tf.add(between(sinks, from), between(to, reach));
  };
  let counts = tf.add(sinks, tf.sub(to, from));
  if (grid.lines.includes('columns')) counts = tf.add(counts, elsewhere(phase));
  if (grid.lines.includes('slashes'))
    counts = tf.add(counts, tf.mul(elsewhere(lines.placeResidues()), lines.offColumns()));
  const full = lines.fullRows();
  return full ? tf.maximum(counts, tf.mul(full, reach)) : counts;
}

/** @param found The result of `readGrid`, unless the grid's stride and phase are both fixed. */
export function listGrid(frame: Frame, grid: Grid, found?: tf.Tensor[]): Listing {
  const [stride, phase] = found ?? [grid.strides[0], grid.phase ?? 0].map((x) => tf.fill(frame.keyCounts.shape, x));
  const lines = new Lines(frame, grid, stride, phase);
  const full = lines.fullRows();
  const others = full ? only(frame.places, tf.sub(1, full)) : frame.places;
  const sweeps = [bandSweep(lines, others)];
  if (grid.lines.includes('slashes')) sweeps.push(slashSweep(lines, only(others, lines.offColumns())));
  if (full) sweeps.push(rowSweep(lines, only(frame.places, full)));
  return { sweeps, counts: () => countsOf(lines) };
}
