/**
 * The memories of a batch of streams. Tokens are summarised as they are read, with a running softmax, and not when they
 * leave the window. So no features wait beside the cache: only the few states that are not yet due.
 */
import * as tf from '../../kernels/tf';
import type { Attended } from '../../ops/attention';
import { gatherRows } from '../../ops/rows';
import type { Adapters } from './adapters';
import { ByLayer } from './features';

/** The log of an empty sum. Unlike -Infinity, it can be subtracted from itself. */
const nothing = -1e30;

/** Attention over the keys of both. */
function merge(a: Attended, b: Attended): Attended {
  const most = tf.maximum(a.lse, b.lse);
  const [first, second] = [a, b].map(({ lse }) => tf.exp(tf.sub(lse, most)));
  const total = tf.add(first, second);
  const part = ({ out }: Attended, weight: tf.Tensor) => tf.mul(out, tf.expandDims(tf.div(weight, total), 3));
  return { out: tf.add(part(a, first), part(b, second)), lse: tf.add(most, tf.log(total)) };
}

export class RunningMemory {
  /** The summary of each sequence's unfinished chunk. */
  private readonly open = { out: new ByLayer(), lse: new ByLayer() };
  /** [rows, queries · width] */
  private readonly states = new ByLayer();
  /** For each sequence, its states' rows, oldest first. */
  private rows: number[][];
  private readonly lengths: number[];

  constructor(
    private readonly adapters: Adapters,
    batch: number,
  ) {
    this.rows = Array.from({ length: batch }, () => []);
    this.lengths = new Array(batch).fill(0);
  }

  get bytes(): number {
    return this.open.out.bytes + this.open.lse.bytes + this.states.bytes;
  }

  /** [batch, queries, width]: each sequence's memory of its first chunks[i] chunks, or nothing if all are empty. */
  after(layer: number, chunks: readonly number[]): tf.Tensor | undefined {
    if (!chunks.some(Boolean)) return undefined;
    const rows = Int32Array.from(chunks, (count, i) => this.rows[i][this.placeOf(i, count)] ?? -1);
    return tf.reshape(gatherRows(this.states.of(layer), rows), [chunks.length, this.adapters.config.queries, -1]);
  }

  /**
   * Takes the features of sizes[i] more tokens of sequence i, which must not cross the end of a chunk.
   * @param due The fewest chunks that each sequence's memory will still be asked for.
   */
  add(features: ByLayer, sizes: readonly number[], due: readonly number[]): void {
    const { encoders, config } = this.adapters;
    const { open, states } = this;
    for (const [i, size] of sizes.entries()) this.lengths[i] += size;
    const closes = sizes.map((size, i) => Number(size > 0 && this.lengths[i] % config.chunkSize === 0));
    const latest = Int32Array.from(this.rows, (rows) => rows.at(-1) ?? -1);
    const kept = closes.includes(1) ? this.renumber(closes, due) : undefined;
    for (const [layer, own] of features) {
      tf.tidy(() => {
        const { out, lse } = encoders[layer].summarise(own as tf.Tensor2D, sizes);
        let summary: Attended = { out, lse: tf.maximum(lse, nothing) };
        if (open.out.has(layer))
          summary = merge({ out: open.out.of(layer), lse: open.lse.of(layer) } as Attended, summary);
        open.out.hold(layer, summary.out);
        open.lse.hold(
          layer,
          tf.add(
            summary.lse,
            tf.tensor3d(
              closes.map((closed) => closed * nothing),
              [sizes.length, 1, 1],
            ),
          ),
        );
        if (!kept) return;
        const earlier = states.get(layer);
        const next = tf.squeeze(encoders[layer].scan(summary.out, closes, earlier && gatherRows(earlier, latest)), [1]);
        states.hold(layer, gatherRows(earlier ? tf.concat([earlier, next]) : next, kept));
      });
    }
  }

  dispose(): void {
    for (const part of [this.open.out, this.open.lse, this.states]) part.dispose();
  }

  /** Where the state after so many chunks is among a sequence's rows. */
  private placeOf(sequence: number, chunks: number): number {
    const closed = Math.floor(this.lengths[sequence] / this.adapters.config.chunkSize);
    return this.rows[sequence].length - 1 - (closed - chunks);
  }

  /** Adds the states of chunks that close and drops those that are past. Gives the rows to keep, of old then new. */
  private renumber(closes: readonly number[], due: readonly number[]): Int32Array {
    const held = this.rows.flat().length;
    for (const [i, rows] of this.rows.entries()) {
      if (closes[i]) rows.push(held + i);
      rows.splice(0, this.placeOf(i, due[i]));
    }
    const kept = Int32Array.from(this.rows.flat());
    let row = 0;
    this.rows = this.rows.map((rows) => rows.map(() => row++));
    return kept;
  }
}
