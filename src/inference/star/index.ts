/**
 * Star Attention's two phases ("Star Attention: Efficient LLM Inference over Long Sequences", 2024).
 *
 * Phase 1 cuts the context into blocks and runs the whole model on each, behind an anchor, caching the block alone on
 * its host. In phase 2 the query and every new token attend to each host's cache, and the results are merged by their
 * log-sum-exps. For blocks of b, phase 1 takes time that grows as length · b, and activations that grow as b.
 *
 * The hosts are separate caches, which take turns in one process and are dealt to the ranks under `mpirun`. The merge
 * is Eq. 4 in log form, since line 19 of Algorithm 2 is misprinted. src/layers/attention/star/index.ts has the same pattern
 * as one trainable pass.
 */

import { Hash } from '../../data/hash';
import { integer, oneOf, type Parsed } from '../../data/options';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import type { Cache, Heads } from '../../layers/pass';
import { logitsOf, type TokenNetwork } from '../../models/language';
import { lastRows } from '../../models/transformer';
import { type Attended, attend } from '../../ops/attention';
import { mergeAttended } from '../../ops/indexed-attention';
import { readAndDispose } from '../../ops/read';
import { anglesOf, rotate } from '../../ops/rotary';
import { bytesOf, requireAgreement, world } from '../../training/ranks/world';
import { defineContext } from '../policy';
import { refusal, requireDense, requirePositions } from '../requirements';
import { Slots } from '../slots';
import { type AnchorSettings, anchorContents, anchorOf, anchorPlaces } from './anchors';

export interface StarContextOptions {
  type: 'star';
  /** How many tokens at the end of the prompt are the query, which sees everything. Default 64. */
  queryLength?: number;
  /** How many blocks the rest is cut into. Default 4, or under `mpirun` one for each rank. */
  blocks?: number;
  /** The tokens in a block, in place of `blocks`. */
  blockSize?: number;
  /** The tokens put before each block but the first, from 0 to a whole block, which is the default. */
  anchorSize?: number;
  /** Default 'first-block'. */
  anchorContent?: AnchorSettings['anchorContent'];
  /** Default: 'previous-block' if that is the content, and otherwise 'first-block'. */
  anchorPositions?: AnchorSettings['anchorPositions'];
  /** The token that a 'constant' anchor repeats. Default 0. */
  anchorToken?: number;
  /** Fixes the random and shuffled anchors. Default 0. */
  anchorSeed?: number;
  /** How many caches the blocks are dealt to. It changes no result. Default: one for each block. */
  hosts?: number;
}

const entries = {
  queryLength: v.optional(integer(), 64),
  blocks: v.optional(integer()),
  blockSize: v.optional(integer()),
  anchorSize: v.optional(integer(0)),
  anchorContent: v.optional(oneOf(anchorContents), 'first-block'),
  anchorPositions: v.optional(oneOf(anchorPlaces)),
  anchorToken: v.optional(integer(0), 0),
  anchorSeed: v.optional(integer(0), 0),
  hosts: v.optional(integer()),
};
type Options = Parsed<typeof entries>;

const triangle = (n: number) => (n * (n + 1)) / 2;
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
    private readonly options: Options,
  ) {}

  /** Phase 1 (Algorithm 1). */
  encode(context: readonly number[]): void {
    const { options } = this;
    const { body } = this.network;
    const { layers, keyHeads, headDim } = body.config;
    const { blocks = world().size > 1 ? world().size : 4 } = options;
    const { blockSize = Math.max(1, Math.ceil(context.length / blocks)) } = options;
    const { anchorPositions = options.anchorContent === 'previous-block' ? 'previous-block' : 'first-block' } = options;
    const anchoring = { ...options, anchorPositions, anchorSize: Math.min(options.anchorSize ?? blockSize, blockSize) };
    const count = Math.ceil(context.length / blockSize);
    const hostCount = Math.max(1, Math.min(count, options.hosts ?? count));
    while (this.hosts.length < hostCount)
      this.hosts.push(Array.from({ length: layers }, () => new Slots(1, keyHeads, [headDim, headDim])));

    for (let index = 0; index < count; index++) {
      const start = index * blockSize;
      const block = context.slice(start, start + blockSize);
      const anchor = anchorOf(context, start, body.vocabularySize, anchoring);
      const positions = Int32Array.from([...anchor.positions, ...block.map((_, i) => start + i)]);
      this.pairs += triangle(positions.length);
      if (!isHere(index % hostCount)) continue;
      const cache = keepingBlock(this.hosts[index % hostCount], positions, anchor.tokens.length);
      tf.tidy(() => void body.forward([[...anchor.tokens, ...block]], { cache, positionOf: (_, i) => positions[i] }));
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

  private attendOverHosts(layer: number, heads: Heads, positions: Int32Array): tf.Tensor4D {
    const { config } = this.network.body;
    const frequencies = this.network.body.frequenciesOf(layer);
    const queryPositions = tf.tensor2d(positions, [1, positions.length], 'int32');
    const angles = frequencies && anglesOf(queryPositions, frequencies);
    const [q, k] = [heads.q, heads.k].map((part) => (angles ? rotate(part, angles) : part));
    const queryHost = this.hosts.length - 1;
    if (isHere(queryHost)) this.hosts[queryHost][layer].append(k, heads.v, positions);
    const own = config.attention[layer];
    const settings = { causal: true, window: own.type === 'dense' ? own.window : undefined };
    const hosts = this.hosts.filter((_, host) => isHere(host));
    const parts = hosts.map((host) => {
      const keys = host[layer].view();
      return attend({ q, k: keys.k, v: keys.v, queryPositions, keyPositions: keys.positions }, settings);
    });
    if (world().size === 1) return mergeAttended(parts).out;
    return mergeAttended(fromAllRanks(parts.length > 0 ? mergeAttended(parts) : undefined, heads.q.shape)).out;
  }
}

/** A cache that shows a pass only its own keys, and gives the host those after the anchor. */
function keepingBlock(host: readonly Slots[], positions: Int32Array, anchorSize: number): Cache {
  return {
    append(layer, k, values) {
      const [ownKeys, ownValues] = [k, values].map((part) => tf.slice(part, [0, 0, anchorSize]));
      host[layer].append(ownKeys, ownValues, positions.subarray(anchorSize));
      return { k, v: values, positions: tf.tensor3d(positions, [1, 1, positions.length], 'int32') };
    },
    state() {
      throw new Error('The hosts of the star context hold only keys and values.');
    },
  };
}

function check({ body }: TokenNetwork, options: Options, longest: number, maxTokens: number): void {
  const fail = refusal('star');
  const { blocks, blockSize, anchorSize = 0, anchorToken } = options;
  requireDense('star', body.config);
  if (blocks && blockSize) fail('give "blocks" or "blockSize", not both');
  if (blockSize && anchorSize > blockSize)
    fail(`"anchorSize" must be at most "blockSize" (${blockSize}), but got ${anchorSize}`);
  if (anchorToken >= body.vocabularySize)
    fail(`"anchorToken" must be an id from 0 to ${body.vocabularySize - 1}, but got ${anchorToken}`);
  requirePositions('star', body.config, longest, maxTokens);
  if (world().size > 1 && tf.getBackend() === 'webgpu')
    fail("ranks exchange values within a pass, when webgpu cannot be read. Use the backend 'native'");
}

export const starContext = defineContext({
  options: entries,
  create: (options) => ({
    open(network, prompts, maxTokens, hooks) {
      const longest = prompts.reduce((most, { length }) => Math.max(most, length), 0);
      check(network, options, longest, maxTokens);
      if (world().size > 1) {
        const hash = prompts.reduce((all, prompt) => all.words(prompt), new Hash());
        requireAgreement('Star Attention', { prompts: hash.hex(), options: [options, maxTokens] });
      }
      const size = network.body.vocabularySize;
      const sequences = prompts.map(() => new StarSequence(network, options));
      return {
        world: world(),
        async read(tokens) {
          const logits = new Float32Array(sequences.length * size);
          const isPrompt = sequences.some(({ hosts }) => hosts.length === 0);
          for (const [i, sequence] of sequences.entries()) {
            if (isPrompt) sequence.encode(tokens[i].slice(0, -options.queryLength));
            if (tokens[i].length > 0) logits.set(await sequence.next(tokens[i].slice(-options.queryLength)), i * size);
          }
          if (isPrompt) {
            const [kept, all] = [sequences.map(({ pairs }) => pairs), tokens.map(({ length }) => triangle(length))];
            tf.tidy(() => hooks?.pairs?.(0, tf.tensor1d(kept), tf.tensor1d(all)));
          }
          return logits;
        },
        dispose() {
          for (const sequence of sequences) sequence.dispose();
        },
      };
    },
  }),
});
