/**
 * Star Attention's two phases as the paper has them. The hosts are separate caches, which take turns in one process and
 * are dealt to the ranks under `mpirun`. The merge is Eq. 4 in log form, since line 19 of Algorithm 2 is misprinted.
 */
import * as tf from '../../kernels/tf';
import type { Heads } from '../../layers/pass';
import { logitsOf, type TokenNetwork } from '../../models/language';
import { lastRows } from '../../models/transformer';
import { type Attended, attend } from '../../ops/attention';
import { mergeAttended } from '../../ops/indexed-attention';
import { readAndDispose } from '../../ops/read';
import { anglesOf, rotate } from '../../ops/rotary';
import { bytesOf, world } from '../../training/ranks/world';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
import { Pace } from '../pace';
import { windowOf } from '../requirements';
import { Slots } from '../slots';
import { anchorOf } from './anchors';
import { blocksOf, type StarOptions, triangle } from './options';

/** The tokens of an anchor or a query that go through the whole model between two rests. */
const stride = 32;

const isHere = (host: number) => host % world().size === world().rank;

/** Every rank's attention over its own hosts. Only these outputs and log-sum-exps travel, and never keys or values. */
function fromAllRanks(own: Attended | undefined, shape: tf.Tensor4D['shape']): Attended[] {
  const [outs, lses] = [own?.out, own?.lse].map((part) =>
    world()
      .gather('Star Attention', bytesOf(part?.dataSync()))
      .filter(({ length }) => length > 0)
      .map((bytes) => new Float32Array(bytes.slice().buffer)),
  );
  const [batch, heads, length] = shape;
  return outs.map((out, i) => ({ out: tf.tensor4d(out, shape), lse: tf.tensor3d(lses[i], [batch, heads, length]) }));
}

/** One sequence, with its keys and values spread over hosts. */
export class StarSequence {
  /** By host and then by layer. The last host is the query host. Those of other ranks stay empty. */
  readonly hosts: Slots[][] = [];
  /** The query-key pairs computed so far in each head, those of every copy of the anchor included. */
  pairs = 0;
  private length = 0;

  constructor(
    private readonly network: TokenNetwork,
    private readonly options: StarOptions,
  ) {}

  async readPrompt(prompt: readonly number[], pace: Pace): Promise<Float32Array> {
    const context = prompt.slice(0, -this.options.queryLength);
    await this.encode(context, pace.part(0, context.length, prompt.length));
    for (;;) {
      const logits = await this.next(prompt.slice(this.length, this.length + stride));
      await pace.rest(this.length, prompt.length);
      if (this.length === prompt.length) return logits;
    }
  }

  /** Phase 1 (Algorithm 1). */
  async encode(context: readonly number[], pace = new Pace()): Promise<void> {
    const { options } = this;
    const { body } = this.network;
    const { layers, keyHeads, headDim, maxLength } = body.config;
    const { blockSize, anchorSize, count } = blocksOf(options, context.length, maxLength);
    const { anchorPositions = options.anchorContent === 'previous-block' ? 'previous-block' : 'first-block' } = options;
    const hostCount = Math.max(1, Math.min(count, options.hosts ?? count));
    while (this.hosts.length < hostCount)
      this.hosts.push(Array.from({ length: layers }, () => new Slots(1, keyHeads, [headDim, headDim])));

    for (let index = 0; index < count; index++) {
      const start = index * blockSize;
      const block = context.slice(start, start + blockSize);
      const anchor = anchorOf(context, start, body.vocabularySize, { ...options, anchorPositions, anchorSize });
      this.pairs += triangle(anchor.tokens.length + block.length);
      const own = pace.part(start, start + block.length, context.length);
      if (isHere(index % hostCount)) await this.encodeBlock(this.hosts[index % hostCount], anchor, block, start, own);
    }
    this.length = context.length;
  }

  /** Phase 2 (Algorithm 2): the logits after the last of these tokens. */
  next(tokens: readonly number[]): Promise<Float32Array> {
    const positions = Int32Array.from(tokens, (_, i) => this.length + i);
    this.pairs += triangle(this.length + tokens.length) - triangle(this.length);
    this.length += tokens.length;
    const logits = tf.tidy(() => {
      const encoded = this.network.body.forward([tokens], {
        positionOf: (_, i) => positions[i],
        hooks: { attend: (layer, heads) => this.attendOverHosts(layer, heads, positions) },
      });
      return logitsOf(this.network.predict(lastRows(encoded)));
    });
    return readAndDispose(logits);
  }

  dispose(): void {
    for (const slots of this.hosts.flat()) slots.dispose();
  }

  /** Reads a block behind its anchor, and gives the host the block's keys and values alone. */
  private async encodeBlock(
    host: readonly Slots[],
    { tokens, positions }: ReturnType<typeof anchorOf>,
    block: readonly number[],
    start: number,
    pace: Pace,
  ): Promise<void> {
    const total = tokens.length + block.length;
    const cache = new DecodingCache(total);
    try {
      for (let at = 0; at < tokens.length; at += stride) {
        const settings = { cache, positionOf: (_: number, i: number) => positions[at + i] };
        tf.tidy(() => void this.network.body.forward([tokens.slice(at, at + stride)], settings));
        await pace.rest(at, total);
      }
      const decoder = new Decoder(this.network, [start], cache);
      (await decoder.read([block], {}, pace.part(tokens.length, total, total))).dispose();
      for (const [layer, slots] of cache.slots) {
        tf.tidy(() => {
          const [k, v] = slots.stores.map((store) => tf.slice(store, [0, 0, tokens.length]));
          host[layer].append(k, v, slots.positions.subarray(tokens.length, total));
        });
      }
    } finally {
      cache.dispose();
    }
  }

  private attendOverHosts(layer: number, heads: Heads, positions: Int32Array): tf.Tensor4D {
    const { config } = this.network.body;
    const frequencies = this.network.body.frequenciesOf(layer);
    const queryPositions = tf.tensor2d(positions, [1, positions.length], 'int32');
    const angles = frequencies && anglesOf(queryPositions, frequencies);
    const [q, k] = [heads.q, heads.k].map((part) => (angles ? rotate(part, angles) : part));
    const queryHost = this.hosts.length - 1;
    if (isHere(queryHost)) this.hosts[queryHost][layer].append(k, heads.v, positions);
    const settings = { causal: true, window: windowOf(config, layer) };
    const hosts = this.hosts.filter((_, host) => isHere(host));
    const parts = hosts.map((host) => {
      const keys = host[layer].view();
      return attend({ q, k: keys.k, v: keys.v, queryPositions, keyPositions: keys.positions }, settings);
    });
    if (world().size === 1) return mergeAttended(parts).out;
    return mergeAttended(fromAllRanks(parts.length > 0 ? mergeAttended(parts) : undefined, heads.q.shape)).out;
  }
}
