/** One layer of one sequence: archive what has left the window, retrieve, attend (§3.4). */
import * as tf from '../../kernels/tf';
import type { Heads } from '../../layers/pass';
import type { TransformerConfig } from '../../models/config';
import { type Attended, attend, attentionColumns } from '../../ops/attention';
import { mergeAttended } from '../../ops/indexed-attention';
import { readAndDispose } from '../../ops/read';
import { type Angles, anglesOf, rotate } from '../../ops/rotary';
import { gatherRows } from '../../ops/rows';
import type { Pace } from '../pace';
import { Slots } from '../slots';
import { type ArchivedBlock, HotCache } from './archive';
import type { Ballot } from './ballot';
import { summedMap, tokensOf } from './maps';
import type { LtriSettings } from './options';
import { BlockSearch } from './search';
import { TokenSearch } from './token-search';

/** What the layers of a sequence share. */
export interface Frame {
  settings: LtriSettings;
  config: TransformerConfig;
  frequencies: Float32Array;
  /** The angles of the slots of `LtriLayer.local`. Only distances matter, and these stay precise in a long stream. */
  angles: Angles;
  /** The angles of as many positions as the retrieved blocks have tokens. */
  packedAngles: Angles;
  /** The most tokens that the sequence will read. */
  longest: number;
}

const row = (positions: Int32Array) => tf.tensor2d(positions, [1, positions.length], 'int32');
const counting = (start: number, length: number) => Int32Array.from({ length }, (_, i) => start + i);

export class LtriLayer {
  /** The sinks and then every token that is not archived, in order and unrotated. A slot's score is Eq. 6. */
  readonly local: Slots;
  readonly archive: ArchivedBlock[];
  readonly hot: HotCache;
  /** Absent in a layer that follows an earlier one's choice. */
  readonly search?: BlockSearch;
  /** In its place, with the 'tokens' index. */
  readonly tokenSearch?: TokenSearch;
  retrieved: number[] = [];
  /** The tokens that have left `local`, and those that have been read. */
  private gone = 0;
  private length = 0;

  /** @param parent The layer that this one is a fork of, between two chunks. The hot cache fills again by itself. */
  constructor(
    private readonly frame: Frame,
    layer: number,
    parent?: LtriLayer,
  ) {
    const { settings, config, angles, longest } = frame;
    const { keyHeads, headDim } = config;
    const { blockSize, topBlocks, hotBlocks, retrievalHeads } = settings;
    this.archive = [...(parent?.archive ?? [])];
    this.local = parent?.local.fork([0]) ?? new Slots(1, keyHeads, [headDim, headDim]);
    const slots = angles.cos.shape[1] ?? 0;
    if (this.local.capacity !== slots) this.local.gather(() => this.local.occupied(0, 0), slots);
    this.hot = new HotCache(Math.min(hotBlocks, Math.floor(longest / blockSize)), [1, keyHeads, blockSize, headDim]);
    const head = retrievalHeads.find((one) => one.layer === layer);
    if (topBlocks > 0 && settings.index === 'tokens')
      this.tokenSearch = head && new TokenSearch(blockSize, config, head);
    else if (topBlocks > 0 && (head || retrievalHeads.every((one) => one.layer > layer)))
      this.search = new BlockSearch(settings, layer, config, head);
    if (parent?.search) this.search?.copy(parent.search);
    if (parent?.tokenSearch) this.tokenSearch?.copy(parent.tokenSearch);
    [this.gone, this.length] = [parent?.gone ?? 0, parent?.length ?? 0];
  }

  /** @param ballot Left out when the retrieved blocks are to stay for good, so that nothing more is archived. */
  async attend({ q, k, v }: Heads, pace: Pace, ballot?: Ballot): Promise<tf.Tensor4D> {
    await this.evict(ballot !== undefined);
    const positions = counting(this.length, q.shape[2]);
    this.length += positions.length;
    this.local.append(k, v, positions);
    const search = ballot && this.search;
    const { resident, seen } = tf.tidy(() => this.attendLocally(q, positions, search));
    try {
      if (search) ballot.cast(await this.scoreBlocks(search, seen, positions[0]), search.head?.score);
      if (ballot && !ballot.isClosed && this.tokenSearch) {
        const far = tf.tidy(() => this.fromAfar(q));
        ballot.cast(await this.tokenSearch.scores(far, pace).finally(() => far.dispose()), this.tokenSearch.head.score);
      }
      if (ballot) this.retrieve(ballot.chosen);
      if (this.retrieved.length === 0) return tf.clone(resident.out);
      // With no spare place there is nothing for scores to decide.
      const scored = ballot !== undefined && this.frame.settings.hotBlocks > this.frame.settings.topBlocks;
      const [out, received] = tf.tidy(() => this.attendToRetrieved(q, positions, resident, scored));
      if (received) this.hot.credit(await readAndDispose(received), this.frame.settings.scoreDecay);
      return out as tf.Tensor4D;
    } finally {
      tf.dispose([resident.out, resident.lse, ...seen]);
    }
  }

  dispose(): void {
    for (const part of [this.local, this.hot, this.search, this.tokenSearch]) part?.dispose();
  }

  /** Takes out the whole blocks that are beyond the next token's window. */
  private async evict(archiving: boolean): Promise<void> {
    const { sinks, window, blockSize } = this.frame.settings;
    const { local, search } = this;
    const count = Math.floor((local.used - sinks - window + 1) / blockSize);
    if (count <= 0) return;
    for (let i = 0; archiving && i < count; i++) {
      const slot = sinks + i * blockSize;
      const parts = tf.tidy(() => {
        const [k, v] = local.stores.map((store) => tokensOf(store, slot, blockSize));
        return search ? [k, v, search.features(k)] : [k, v];
      });
      const [k, v, vectors] = await Promise.all(parts.map(readAndDispose));
      this.archive.push([k, v]);
      search?.add({ vectors, votes: this.votes(slot, blockSize) });
    }
    if (archiving) tf.tidy(() => this.tokenSearch?.add(tokensOf(local.stores[0], sinks, count * blockSize)));
    const kept = local.occupied(0, 0).filter((slot) => slot < sinks || slot >= sinks + count * blockSize);
    local.gather(() => kept);
    this.gone += count * blockSize;
  }

  /** Attention to all of `local`, and what a search needs of it: votes, queries and, for spans, the map. */
  private attendLocally(q: tf.Tensor4D, positions: Int32Array, search?: BlockSearch) {
    const { settings, angles } = this.frame;
    const { local } = this;
    const { k, v, positions: keyPositions } = local.view();
    const [cos, sin] = [angles.cos, angles.sin].map((table) =>
      tf.slice(table, [0, local.used - positions.length, 0], [1, positions.length, -1]),
    );
    const near = { q: rotate(q, { cos, sin }), k: rotate(k, angles), v, queryPositions: row(positions), keyPositions };
    const inWindow = { causal: true, window: settings.window };
    let resident = attend(near, inWindow);
    const beyond = local.used - settings.window;
    if (beyond > 0) {
      const [farKeys, farValues] = [k, v].map((part) => tokensOf(part, 0, beyond));
      const far = this.farInputs({ q, k: farKeys, v: farValues }, positions, local.positions.slice(0, beyond));
      resident = mergeAttended([resident, attend(far, { causal: true })]);
    }
    const seen: tf.Tensor[] = [];
    if (search) {
      seen.push(attentionColumns(near, resident.lse, inWindow).sums, search.features(this.fromAfar(q)));
      const from = this.blockStart(positions[0]);
      if (settings.index !== 'infllm' && from < this.length)
        seen.push(summedMap(near.q, tokensOf(near.k, from - this.gone, this.length - from), resident.lse));
    }
    return { resident: { ...resident }, seen };
  }

  private async scoreBlocks(search: BlockSearch, seen: readonly tf.Tensor[], start: number): Promise<Float32Array> {
    const [sums, vectors, weights] = await Promise.all(seen.map((tensor) => tensor.data<'float32'>()));
    this.local.addScores(sums);
    const queries = { vectors, votes: this.votes(start - this.gone, this.length - start) };
    const map = weights && { weights, from: this.blockStart(start), start, end: this.length };
    return search.index.scores(search.read(queries, map));
  }

  private retrieve(chosen: readonly number[]): void {
    const { evidenceBlocks, topBlocks } = this.frame.settings;
    const forced = evidenceBlocks.filter((block) => block < this.archive.length);
    this.retrieved = [...new Set([...forced, ...chosen])].slice(0, topBlocks);
    this.hot.load(this.retrieved, this.archive);
  }

  /** The output of one softmax over everything and, if it is to be scored, the attention that each hot block got. */
  private attendToRetrieved(q: tf.Tensor4D, positions: Int32Array, resident: Attended, scored: boolean): tf.Tensor[] {
    const { sinks, blockSize, farPositions } = this.frame.settings;
    const { stores, places, capacity } = this.hot;
    const keyPositions = new Int32Array(capacity * blockSize).fill(-1);
    for (const [i, { block }] of places.entries())
      if (this.retrieved.includes(block))
        keyPositions.set(counting(sinks + block * blockSize, blockSize), i * blockSize);
    const far = this.farInputs({ q, k: stores[0], v: stores[1] }, positions, keyPositions);
    if (farPositions === 'packed') Object.assign(far, this.packed(q));
    const { out, lse } = mergeAttended([resident, attend(far, { causal: true })]);
    if (!scored) return [out];
    const { sums } = attentionColumns(far, lse, { causal: true });
    return [out, tf.sum(tf.reshape(tf.sum(sums, 1), [capacity, blockSize]), 1)];
  }

  /** The queries and the hot keys, turned so that the retrieved blocks lie in order, with no gaps, behind the window. */
  private packed(q: tf.Tensor4D): { q: tf.Tensor4D; k: tf.Tensor4D } {
    const { settings, packedAngles } = this.frame;
    const { stores, places, capacity } = this.hot;
    const { blockSize, window } = settings;
    const order = this.retrieved.toSorted((a, b) => a - b);
    const at = new Int32Array(capacity * blockSize).fill(-1);
    for (const [i, { block }] of places.entries())
      if (order.includes(block)) at.set(counting(order.indexOf(block) * blockSize, blockSize), i * blockSize);
    const [cos, sin] = [packedAngles.cos, packedAngles.sin].map((table) =>
      tf.expandDims(gatherRows(tf.squeeze(table, [0]), at)),
    );
    return { q: this.fromAfar(q, window + order.length * blockSize - 1), k: rotate(stores[0], { cos, sin }) };
  }

  /** Inputs under which causal attention shows each query only the keys that are beyond its window. */
  private farInputs({ q, k, v }: Heads, queryPositions: Int32Array, keyPositions: Int32Array) {
    const { window, farPositions } = this.frame.settings;
    const inPlace = farPositions === 'original';
    return {
      q: inPlace ? this.turn(q, queryPositions) : this.fromAfar(q),
      k: inPlace ? this.turn(k, keyPositions) : k,
      v,
      queryPositions: row(queryPositions),
      keyPositions: tf.expandDims(row(keyPositions.map((position) => (position < 0 ? -1 : position + window))), 1),
    };
  }

  /** Queries that are this far from any unrotated key. */
  private fromAfar(q: tf.Tensor4D, distance = this.frame.settings.window): tf.Tensor4D {
    // All turn alike, so each can be a head of one token.
    const turned = this.turn(tf.reshape(q, [1, -1, 1, q.shape[3]]), Int32Array.of(distance));
    return tf.reshape(turned, q.shape);
  }

  private turn(x: tf.Tensor4D, positions: Int32Array): tf.Tensor4D {
    return rotate(x, anglesOf(row(positions), this.frame.frequencies));
  }

  /** Where the block of a position begins. The sinks come before the first. */
  private blockStart(position: number): number {
    const { sinks, blockSize } = this.frame.settings;
    return position < sinks ? sinks : position - ((position - sinks) % blockSize);
  }

  /** The scores of some slots, summed over heads. */
  private votes(slot: number, count: number): Float32Array {
    const { local } = this;
    const votes = new Float32Array(count);
    for (let head = 0; head < local.heads; head++)
      for (let i = 0; i < count; i++) votes[i] += local.scores[local.index(0, head, slot + i)];
    return votes;
  }
}
