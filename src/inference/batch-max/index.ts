/**
 * Batch-Max (Metel et al., "Batch-Max: Higher LLM Throughput using Larger Batch Sizes and KV Cache Compression", 2025).
 *
 * The cache is capped while the prompt is read as well as afterwards, so more sequences fit in the same memory. When it
 * is full, each head of each sequence evicts the pairs with the least average attention. Time grows as length · budget,
 * with a second pass over the scores for their column sums.
 *
 * Algorithm 1 reads its first block, a whole budget, at once. Here that block is read in chunks too, which gives the
 * same results with smaller temporaries.
 */

import { topIndices } from '../../data/top';
import * as tf from '../../kernels/tf';
import type { Hooks } from '../../layers/pass';
import type { TokenNetwork } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { DecodingCache } from '../cache';
import { Decoder } from '../decoder';
import { Pace } from '../pace';
import { defineContext, type MemoryUse, type Reader } from '../policy';
import { sliding } from '../sliding';
import type { Slots } from '../slots';
import { type BatchMaxSettings, batchMaxEntries, batchMaxSettings, capacityOf, evicts } from './options';

type Tokens = readonly (readonly number[])[];

/**
 * The `count` slots of a row that stay (§3.2), in order. Padding is never among them, and of equals the older goes.
 * @param length The tokens that the sequence has read.
 */
export function survivors(
  slots: Slots,
  sequence: number,
  head: number,
  { count, length, ranking }: { count: number; length: number; ranking: BatchMaxSettings['ranking'] },
): number[] {
  const held = slots.occupied(sequence, head);
  if (held.length <= count) return held;
  const start = slots.index(sequence, head, 0);
  const costs = new Float32Array(held.length);
  for (let i = 0; i < held.length; i++) {
    const at = start + held[i];
    costs[i] = -slots.scores[at] / (ranking === 'sum' ? 1 : length - slots.positions[at]);
  }
  for (const i of topIndices(costs, held.length - count)) held[i] = -1;
  return held.filter((slot) => slot >= 0);
}

export class BatchMaxReader implements Reader {
  readonly decoder: Decoder;
  private readonly peak = { bytes: 0, tokens: 0 };
  private readonly evicts: boolean;
  private reads = 0;

  constructor(
    private readonly network: TokenNetwork,
    private readonly settings: BatchMaxSettings,
  ) {
    this.decoder = new Decoder(network, new Array(settings.batch).fill(0), new DecodingCache(capacityOf(settings)));
    this.evicts = evicts(settings);
  }

  /** |kv|: the slots in use, padding included. It is the same in every layer. */
  get size(): number {
    return this.decoder.cache.slots.get(0)?.used ?? 0;
  }

  async read(tokens: Tokens, pace = new Pace()): Promise<Float32Array> {
    const { variant, budget, chunkSize } = this.settings;
    if (variant === 'decode-only' && this.reads > 0 && (this.reads === 1 || this.size === budget)) this.keepNewest();
    this.reads++;
    const longest = tokens.reduce((most, { length }) => Math.max(most, length), 0);
    const total = tokens.reduce((sum, { length }) => sum + length, 0);
    const doneWith = (left: number) => tokens.reduce((sum, { length }) => sum + Math.max(0, length - left), 0);
    for (let left = longest; ; ) {
      if (this.evicts && this.size === budget) await this.evict(pace.silent());
      const count = Math.min(left, chunkSize, this.evicts ? budget - this.size : Infinity);
      // Counting from the end is padding on the left.
      const chunk = tokens.map((all) => all.slice(-left, Math.max(0, all.length - left + count)));
      const own = pace.part(doneWith(left), doneWith(left - count), total);
      left -= count;
      if (left > 0) {
        await this.scoring(async (hooks) => (await this.decoder.read(chunk, { hooks }, own)).dispose());
        continue;
      }
      const logits = await this.scoring((hooks) => this.decoder.next(chunk, { hooks }, own));
      if (this.reads === 1) await pace.rest(total, total);
      return logits;
    }
  }

  memory(): MemoryUse {
    return { peakCacheBytes: this.peak.bytes / this.settings.batch, peakCacheTokens: this.peak.tokens };
  }

  dispose(): void {
    this.decoder.dispose();
  }

  /** Runs a pass, and adds its attention to the slots' sums, averaged over the query heads that share a slot. */
  private async scoring<Result>(pass: (hooks?: Hooks) => Promise<Result>): Promise<Result> {
    const { cache } = this.decoder;
    const { heads, keyHeads, layers } = this.network.body.config;
    const sums: tf.Tensor[] = [];
    const hooks: Hooks = { columns: (_, compute) => void sums.push(tf.keep(compute().sums)) };
    try {
      const result = await pass(this.evicts ? hooks : undefined);
      // A long chunk goes through the layers in several pieces.
      for (const [i, values] of (await Promise.all(sums.map(readAndDispose))).entries())
        cache.slots.get(i % layers)?.addScores(values, keyHeads / heads);
      this.peak.bytes = Math.max(this.peak.bytes, cache.bytes);
      this.peak.tokens = Math.max(this.peak.tokens, this.size);
      return result;
    } finally {
      tf.dispose(sums);
    }
  }

  private async evict(pace: Pace): Promise<void> {
    const { budget, chunkSize, ranking } = this.settings;
    const { cache, lengths } = this.decoder;
    for (const slots of cache.slots.values()) {
      slots.gather((i, head) => survivors(slots, i, head, { count: budget - chunkSize, length: lengths[i], ranking }));
      await pace.rest(0, 1);
    }
  }

  /** Algorithm 2. The memory that the prompt took is given back. */
  private keepNewest(): void {
    const { budget, maxTokens } = this.settings;
    for (const slots of this.decoder.cache.slots.values())
      slots.gather((i, head) => slots.occupied(i, head).slice(-1), Math.min(budget, maxTokens));
  }
}

export const batchMaxContext = defineContext({
  options: batchMaxEntries,
  create: (options) => ({
    open(network, prompts, maxTokens) {
      const promptLength = prompts.reduce((most, { length }) => Math.max(most, length), 0);
      const load = { batch: prompts.length, promptLength, maxTokens };
      const settings = batchMaxSettings(options, network.body, load);
      return sliding(network.body.config.maxLength, prompts, () => new BatchMaxReader(network, settings));
    },
  }),
});
