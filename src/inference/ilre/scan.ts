/** ILRe's pass over the context (section 3.4), and the score that a query then gives each token (Eq. 4 and 5). */
import * as tf from '../../kernels/tf';
import type { MultiHead } from '../../layers/attention/multi-head';
import { Layout } from '../../layers/layout';
import type { Hooks, Keys } from '../../layers/pass';
import type { TokenNetwork } from '../../models/language';
import { anglesOf, rotate } from '../../ops/rotary';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
import { Pace } from '../pace';
import { peakAttention } from '../peaks';
import type { Ids } from '../retrieval';

export interface ScanSettings {
  layer: number;
  sinks: number;
  window: number;
  chunkSize: number;
  dualChunk: boolean;
}

/** Shows the first slots further on than they are (Eq. 6). What is stored never turns, so rounding cannot add up. */
function moveSinks(keys: Keys, sinks: number, distance: number, frequencies?: Float32Array): Keys {
  if (sinks === 0 || distance === 0 || !frequencies) return keys;
  const { cos, sin } = anglesOf(tf.fill([1, sinks], distance, 'int32'), frequencies);
  // Turning the other slots by no angle is far cheaper than slicing them off.
  const rest = [1, keys.k.shape[2] - sinks, frequencies.length];
  const angles = { cos: tf.concat([cos, tf.fill(rest, 1)], 1), sin: tf.concat([sin, tf.fill(rest, 0)], 1) };
  return { ...keys, k: rotate(keys.k, angles) };
}

/** One context, read as far as the retrieval layer's keys. */
export class Scan {
  /** Those keys, by chunk: each [1, keyHeads, tokens, headDim], rotated. */
  readonly keys: tf.Tensor4D[];
  private readonly decoder: Decoder;
  /** How far the sinks are moved in the current pass. Forks share it, since their caches share the function that reads it. */
  private readonly moved: { distance: number };

  /** @param length The context's, or another of as many chunks. */
  constructor(
    private readonly network: TokenNetwork,
    private readonly length: number,
    private readonly settings: ScanSettings,
    parent?: Scan,
  ) {
    const { sinks, window, chunkSize } = settings;
    const show = (keys: Keys, layer: number) =>
      moveSinks(keys, sinks, this.moved.distance, network.body.frequenciesOf(layer));
    this.keys = parent?.keys.map((k) => tf.clone(k)) ?? [];
    this.moved = parent?.moved ?? { distance: 0 };
    this.decoder =
      parent?.decoder.fork() ??
      new Decoder(network, [0], new DecodingCache(Math.min(length, sinks + window + chunkSize), show));
  }

  get bytes(): number {
    return this.keys.reduce((sum, { size }) => sum + 4 * size, this.decoder.cache.bytes);
  }

  /** Reads the next chunk. The first has the sinks too. */
  async read(chunk: Ids, pace = new Pace()): Promise<void> {
    const { sinks, chunkSize, dualChunk } = this.settings;
    // Chunks count from 1, as in Eq. 6 and 7.
    const [i, chunks] = [this.keys.length + 1, Math.ceil((this.length - sinks) / chunkSize)];
    const distance = dualChunk ? Math.max(0, chunks - 1 - i) * chunkSize : 0;
    this.keys.push(await this.project('key', chunk, { chunk: i, distance }, pace));
    this.evict();
    await pace.rest(1, 1);
  }

  /** The most attention that each token of the context gets from any head and row of the query. */
  async scores(query: Ids, pace = new Pace()): Promise<Float32Array> {
    const { lengths } = this.decoder;
    const q = await this.project('query', query, { chunk: this.keys.length, distance: 0 }, pace);
    this.decoder.truncate(lengths);
    const scores = await peakAttention(q, this.keys, pace).finally(() => q.dispose());
    if (Number.isNaN(scores[0])) {
      throw new Error(
        `ilre: the attention of layer ${this.settings.layer} is NaN. Check the weights, or use another "layer".`,
      );
    }
    return scores;
  }

  fork(): Scan {
    return new Scan(this.network, this.length, this.settings, this);
  }

  dispose(): void {
    tf.dispose(this.keys);
    this.decoder.dispose();
  }

  /** Reads on, and gives the retrieval layer's queries or keys as if the tokens were `distance` further on. */
  private async project(
    part: 'query' | 'key',
    tokens: Ids,
    { chunk, distance }: { chunk: number; distance: number },
    pace: Pace,
  ): Promise<tf.Tensor4D> {
    const { layer, dualChunk, chunkSize } = this.settings;
    const attention = this.network.body.blocks[layer].attention as MultiHead;
    const { frequencies } = attention.host;
    const start = this.decoder.lengths[0] + distance;
    this.moved.distance = dualChunk ? Math.max(0, chunk - 2) * chunkSize : 0;
    const input = await this.attentionInput(tokens, pace);
    const heads = tf.tidy(() => {
      const layout = Layout.packed([tokens.length], (_, index) => start + index);
      const plain = attention.headsOf(part, input, { layout });
      return frequencies ? rotate(plain, layout.angles(frequencies)) : plain;
    });
    input.dispose();
    return heads;
  }

  private async attentionInput(tokens: Ids, pace: Pace): Promise<tf.Tensor2D> {
    const { layer } = this.settings;
    const { blocks, config } = this.network.body;
    // A reversible stack merges its two streams when it stops, so the layer has to run for its input to be seen.
    const before = layer === 0 ? 'embeddings 0' : `block-output ${layer - 1}`;
    const [wanted, layers] = config.reversible ? [`attention-input ${layer}`, layer + 1] : [before, layer];
    const pieces: tf.Tensor2D[] = [];
    const hooks: Hooks = {
      tap: (point, at, x) => void (`${point} ${at}` === wanted && pieces.push(tf.keep(tf.clone(x)))),
    };
    try {
      (await this.decoder.read([tokens], { layers, hooks }, pace)).dispose();
      const isNormed = config.reversible || config.normPlacement === 'post';
      return tf.tidy(() => (isNormed ? tf.concat(pieces) : blocks[layer].attentionNorm.forward(tf.concat(pieces))));
    } finally {
      tf.dispose(pieces);
    }
  }

  /** Leaves the sinks and the window. Every head holds the same tokens, in order. */
  private evict(): void {
    const { sinks, window } = this.settings;
    for (const slots of this.decoder.cache.slots.values()) {
      const dropped = slots.used - sinks - window;
      if (dropped <= 0) continue;
      const kept = Array.from({ length: sinks + window }, (_, slot) => (slot < sinks ? slot : slot + dropped));
      slots.gather(() => kept);
    }
  }
}
