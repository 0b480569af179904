/** One pattern over one region: its queries and keys are gathered, the pattern is estimated, and its sweeps are run. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import type { Attended, AttendSettings } from '../../../ops/attention';
import { mergeAttended } from '../../../ops/indexed-attention';
import { counting, takeAlong } from '../../../ops/selection';
import { Estimate, fitted } from './estimate';
import { listGrid, readGrid } from './grid';
import {
  inPlace,
  listed,
  longestOf,
  type Members,
  membersOf,
  picked,
  type Region,
  type Seated,
  seatByBlock,
} from './members';
import type { MMInferenceSettings, Pattern } from './options';
import { asIndices, attendSweep, type Frame, isBelow, type Listing, only, takeAttended } from './sweep';
import { listVerticalSlash, readVerticalSlash } from './vertical-slash';

/** Aligned tokens whose heads are folded into the batch, each head with keys of its own. */
export interface Folded {
  /** [sequences · heads, length, dim] */
  q: tf.Tensor;
  k: tf.Tensor;
  v: tf.Tensor;
  /** [sequences · heads, 1]: the real tokens */
  lengths: tf.Tensor;
  /** By sequence and position. If only the device knows the lengths, there is a 0 for every slot. */
  modalities: readonly ArrayLike<number>[];
}

export interface Job extends Omit<MMInferenceSettings, 'groups'> {
  /** While one sequence is decoded: the position of its first new token. Earlier queries get no output. */
  first?: number;
  /** While one sequence is decoded: keeps what was read from an estimate until the `version` under its name changes. */
  recall?(name: string, version: number, compute: () => tf.Tensor[]): tf.Tensor[];
  /** Draws a sweep's dropout. */
  noise?(): AttendSettings;
  /** Whether pairs are to be counted. */
  counted?: boolean;
}

export interface Covered extends Attended {
  /** [sequences · heads]: the pairs attended to, if the job counts them */
  pairs?: tf.Tensor;
}

/** The pairs of several results together. */
export function totalPairs(parts: readonly { pairs?: tf.Tensor }[]): tf.Tensor | undefined {
  return withoutGradient(() => parts.map(({ pairs }) => pairs).reduce((a, b) => a && b && tf.add(a, b)));
}

/** Results over separate keys as one softmax (Algorithm 7). */
export const merged = (parts: readonly Attended[]): Attended => (parts.length > 1 ? mergeAttended(parts) : parts[0]);

/** The queries of ranks [from, to), which draw on the estimate made by the last of those before rank `known`. */
interface Chunk {
  from: number;
  to: number;
  known: number;
}

export class PatternedRegion {
  readonly members: Members[];
  /** The rank of the first query that gets an output */
  readonly skipped: number;
  private readonly heads: number;
  private readonly k: tf.Tensor;
  private readonly v: tf.Tensor;
  /** [batch, 1] each */
  private readonly queryCounts: tf.Tensor;
  private readonly keyCounts: tf.Tensor;

  /** Some sequence must have a query of the region from `job.first` on, and some sequence a key. */
  constructor(
    private readonly tokens: Folded,
    private readonly region: Region,
    private readonly pattern: Pattern,
    private readonly job: Job,
  ) {
    const { modalities, lengths, q } = tokens;
    const { first = 0, causal } = job;
    this.members = modalities.map((ids) => membersOf(ids, region, causal));
    this.skipped = first > 0 ? this.members[0].queries.findIndex((position) => position >= first) : 0;
    this.heads = q.shape[0] / modalities.length;
    const keys = this.members.map((some) => some.keys);
    [this.k, this.v] = [tokens.k, tokens.v].map((x) => picked(x, keys));
    [this.queryCounts, this.keyCounts] = (['queries', 'keys'] as const).map((side) =>
      region[side] === undefined ? lengths : this.each((some) => [some[side].length]),
    );
  }

  /** The outputs of the region's queries by rank, [batch, 1, queries, dim]. Spare rows hold anything. */
  attend(): Covered {
    const parts = this.chunks().map((chunk) => tf.tidy(() => ({ ...this.attendChunk(chunk) })));
    if (parts.length === 1) return parts[0];
    const [out, lse] = [parts.map((part) => part.out), parts.map((part) => part.lse)];
    return { out: tf.concat(out, 2), lse: tf.concat(lse, 2), pairs: totalPairs(parts) };
  }

  /** Chunks grow with their start, so that all the estimates together cost time in proportion to the length. */
  chunks(): Chunk[] {
    const { causal, lookahead, chunkSize } = this.job;
    const count = longestOf(this.members.map(({ queries }) => queries));
    if (!causal || lookahead || !this.isEstimated()) return [{ from: this.skipped, to: count, known: count }];
    const chunks: Chunk[] = [];
    for (let known = 0; known < count; ) {
      const end = known + Math.max(chunkSize, Math.floor(known / 2));
      if (end > this.skipped) chunks.push({ from: Math.max(known, this.skipped), to: Math.min(end, count), known });
      known = end;
    }
    return chunks;
  }

  /** Everything about a chunk that is not attention itself. It runs unrecorded. */
  select({ from, to, known }: Chunk) {
    const { pattern, region, members } = this;
    const { causal, blockSize, recall = (_name, _version, compute) => compute() } = this.job;
    const { groupSize, sequences } = seatByBlock(members, from, to, blockSize);
    const bySeat = (list: keyof Seated) => this.each((_, i) => sequences[i][list]);
    const given = bySeat('places');
    const keys = this.keysFor(to);
    const keyIds = counting(given.shape[0], keys);
    const places = only(given, isBelow(given, this.keyCounts));
    const byRank = region.keys !== undefined;
    const frame: Frame = {
      causal,
      blockSize,
      groupSize,
      starts: tf.expandDims(bySeat('starts'), 2),
      places,
      rows: byRank ? bySeat('ranks') : places,
      rowSpan: byRank ? to - from : this.spanOf(from, to),
      remaining: () => tf.sub(tf.sub(this.queryCounts, bySeat('ranks')), 1),
      keys,
      keyIds,
      keyCounts: tf.minimum(this.keyCounts, keys),
    };
    const read = () => recall(`${region.queries} ${region.keys}`, known, () => tf.tidy(() => this.read(known)));
    const listing: Listing =
      pattern.kind === 'grid'
        ? listGrid(frame, pattern, this.isEstimated() ? read() : undefined)
        : listVerticalSlash(frame, pattern, read());
    return { frame, listing, sequences };
  }

  private attendChunk(chunk: Chunk): Covered {
    const { noise, counted } = this.job;
    const { frame, listing, sequences } = withoutGradient(() => this.select(chunk));
    const [seats, positions] = [sequences.map((one) => one.seats), sequences.map((one) => one.positions)];
    const heads = [picked(this.tokens.q, positions), fitted(this.k, frame.keys), fitted(this.v, frame.keys)];
    const seen = merged(listing.sweeps.map((sweep) => attendSweep(heads, sweep, frame, noise?.())));
    const count = () => tf.sum(tf.mul(listing.counts(), isBelow(-1, frame.places)), 1);
    return {
      ...(inPlace(seats, positions[0].length) ? seen : takeAttended(seen, listed(seats, this.heads, 'int32'))),
      pairs: counted ? withoutGradient(count) : undefined,
    };
  }

  /** What the pattern takes from the attention of the last real queries before rank `known`. */
  private read(known: number): tf.Tensor[] {
    const { pattern } = this;
    const { causal, lastQueries } = this.job;
    const count = Math.max(1, Math.min(lastQueries, known));
    const ranks = asIndices(tf.maximum(tf.add(tf.minimum(this.queryCounts, known), tf.range(-count, 0)), -1));
    const [positions, given] = (['queries', 'places'] as const).map((list) =>
      takeAlong(
        this.each((some) => some[list], 'int32'),
        ranks,
      ),
    );
    const floats = tf.cast(given, 'float32');
    const places = only(floats, isBelow(floats, this.keyCounts));
    const estimate = new Estimate({
      q: takeAlong(this.tokens.q, positions),
      k: fitted(this.k, this.keysFor(known)),
      places,
      reach: causal ? tf.add(places, 1) : this.keyCounts,
    });
    return pattern.kind === 'grid' ? readGrid(estimate, pattern, causal) : readVerticalSlash(estimate, causal);
  }

  private isEstimated(): boolean {
    return this.pattern.kind === 'vertical-slash' || this.pattern.phase === undefined;
  }

  /** The keys that the queries before rank `end` can see, and at least one. */
  private keysFor(end: number): number {
    const reach = ({ places, keys }: Members) =>
      this.job.causal ? (places[Math.min(end, places.length) - 1] ?? 0) + 1 : keys.length;
    return this.members.reduce((most, some) => Math.max(most, reach(some)), 1);
  }

  /** How many places the queries of ranks [from, to) spread over. */
  private spanOf(from: number, to: number): number {
    const lists = this.members.map(({ places }) => places.subarray(from, to));
    return lists.reduce((most, list) => Math.max(most, (list.at(-1) ?? 0) - (list[0] ?? 0) + 1), 1);
  }

  private each(listOf: (members: Members, sequence: number) => ArrayLike<number>, dtype?: 'int32'): tf.Tensor {
    return listed(this.members.map(listOf), this.heads, dtype);
  }
}
