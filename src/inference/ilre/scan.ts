/** ILRe's pass over the context (section 3.4), and the score that a query then gives each token (Eq. 4 and 5). */
import * as tf from '../../kernels/tf';
import type { MultiHead } from '../../layers/attention/multi-head';
import { Layout } from '../../layers/layout';
import type { Hooks, Keys } from '../../layers/pass';
import type { TokenNetwork } from '../../models/language';
import { attend, attentionColumns } from '../../ops/attention';
import { readAndDispose } from '../../ops/read';
import { anglesOf, rotate } from '../../ops/rotary';
import { breathe } from '../../training/trainer';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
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
  readonly keys: tf.Tensor4D[] = [];
  private readonly cache: DecodingCache;
  private readonly decoder: Decoder;
  private sinkDistance = 0;

  constructor(
    private readonly network: TokenNetwork,
    private readonly context: Ids,
    private readonly settings: ScanSettings,
  ) {
    const { sinks, window, chunkSize } = settings;
    const capacity = Math.min(context.length, sinks + window + chunkSize);
    this.cache = new DecodingCache(capacity, (keys, layer) =>
      moveSinks(keys, sinks, this.sinkDistance, network.body.frequenciesOf(layer)),
    );
    this.decoder = new Decoder(network, [0], this.cache);
  }

  get bytes(): number {
    return this.keys.reduce((sum, { size }) => sum + 4 * size, this.cache.bytes);
  }

  async read(): Promise<void> {
    const { context } = this;
    const { sinks, chunkSize, dualChunk } = this.settings;
    const chunks = Math.max(1, Math.ceil((context.length - sinks) / chunkSize));
    // Chunks count from 1, as in Eq. 6 and 7.
    for (let i = 1; i <= chunks; i++) {
      const tokens = context.slice(this.decoder.lengths[0], sinks + i * chunkSize);
      if (dualChunk) this.sinkDistance = Math.max(0, i - 2) * chunkSize;
      const distance = dualChunk ? Math.max(0, chunks - 1 - i) * chunkSize : 0;
      this.keys.push(tf.tidy(() => tf.keep(this.project('key', tokens, distance))));
      this.evict();
      await breathe();
    }
  }

  /** The most attention that each token of the context gets from any head and row of the query. */
  async scores(query: Ids): Promise<Float32Array> {
    const { length } = this.context;
    const results = tf.tidy(() => {
      const q = this.project('query', query);
      // Only the softmax's denominator is wanted, so the values are the narrowest there can be.
      const parts = this.keys.map((k) => ({ q, k, v: tf.fill([...k.shape.slice(0, 3), 1], 0) }));
      const lse = tf.logSumExp(tf.stack(parts.map((part) => tf.tidy(() => attend(part, {}).lse))), 0);
      const peaks = parts.map((part) => tf.tidy(() => attentionColumns(part, lse, {}).peaks));
      return [tf.concat(peaks, 2), lse];
    });
    this.decoder.truncate([length]);
    const [peaks, lse] = await Promise.all(results.map(readAndDispose));
    // A kernel's maximum may pass over NaN, which its sums do not.
    if (lse.some(Number.isNaN)) {
      throw new Error(
        `ilre: the attention of layer ${this.settings.layer} is NaN. Check the weights, or use another "layer".`,
      );
    }
    const scores = new Float32Array(length);
    for (let i = 0; i < peaks.length; i++) scores[i % length] = Math.max(scores[i % length], peaks[i]);
    return scores;
  }

  dispose(): void {
    tf.dispose(this.keys);
    this.decoder.dispose();
  }

  /** Reads on, and gives the retrieval layer's queries or keys as if the tokens were `distance` further on. */
  private project(part: 'query' | 'key', tokens: Ids, distance = 0): tf.Tensor4D {
    const attention = this.network.body.blocks[this.settings.layer].attention as MultiHead;
    const { frequencies } = attention.host;
    const start = this.decoder.lengths[0] + distance;
    const layout = Layout.packed([tokens.length], (_, index) => start + index);
    const heads = attention.headsOf(part, this.attentionInput(tokens), { layout });
    return frequencies ? rotate(heads, layout.angles(frequencies)) : heads;
  }

  private attentionInput(tokens: Ids): tf.Tensor2D {
    const { layer } = this.settings;
    const { blocks, config } = this.network.body;
    if (!config.reversible) {
      const { hidden } = this.decoder.forward([tokens], { layers: layer });
      return config.normPlacement === 'pre' ? blocks[layer].attentionNorm.forward(hidden) : hidden;
    }
    // A reversible stack merges its two streams when it stops, so the layer has to run for its input to be seen.
    const inputs: tf.Tensor2D[] = [];
    const hooks: Hooks = {
      tap: (point, at, x) => void (point === 'attention-input' && at === layer && inputs.push(tf.keep(tf.clone(x)))),
    };
    try {
      this.decoder.feed([tokens], { layers: layer + 1, hooks });
      return tf.clone(inputs[0]);
    } finally {
      tf.dispose(inputs);
    }
  }

  /** Leaves the sinks and the window. Every head holds the same tokens, in order. */
  private evict(): void {
    const { sinks, window } = this.settings;
    for (const slots of this.cache.slots.values()) {
      const dropped = slots.used - sinks - window;
      if (dropped <= 0) continue;
      const kept = Array.from({ length: sinks + window }, (_, slot) => (slot < sinks ? slot : slot + dropped));
      slots.gather(() => kept);
    }
  }
}
