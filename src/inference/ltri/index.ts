/**
 * Ltri-LLM (Tang et al., "Ltri-LLM: Streaming Long Context Inference for LLMs with Training-Free Dynamic Triangular
 * Attention Pattern", 2024).
 *
 * A prompt is read in chunks. Each attends, in one softmax, to the sinks, a local window and a few blocks retrieved
 * from an archive of everything older. Triangles in a block's attention map mark its spans, whose most attended keys
 * index it. Attention takes time linear in length and a bounded cache; the archive and its index grow linearly.
 *
 * As in InfLLM, everything beyond the window is at the window's distance. The maps and votes come from the softmax
 * before retrieved blocks join it, so that one map serves the chunk's queries and, later, its keys.
 *
 * By name alone it departs further, since a small model finds little that way. The index is token-search.ts, retrieved
 * blocks keep their order, and the last chunk is read twice, so that the layers below the retrieval heads get its blocks.
 */
import * as tf from '../../kernels/tf';
import { logitsOf, type TokenNetwork } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { anglesOf } from '../../ops/rotary';
import { copyingHeads } from '../copying';
import { Pace } from '../pace';
import { defineContext, type MemoryUse } from '../policy';
import { refusal } from '../requirements';
import { chunksOf, readShared, type SharedReading } from '../sharing';
import { type AttendLater, forwardStepwise } from '../stepwise';
import { Ballot } from './ballot';
import { type Frame, LtriLayer } from './layer';
import { type LtriOptions, type LtriSettings, ltriEntries, ltriSettings, paperWindow, wantsHeads } from './options';

type Ids = readonly number[];

export class LtriSequence {
  readonly layers: LtriLayer[];
  private readonly frame: Frame;
  private peakCacheTokens = 0;
  /** The last layer's blocks for the latest chunk. */
  private chosen: readonly number[] = [];
  private prompted = false;

  /** @param longest The most tokens that it will read. */
  constructor(
    private readonly network: TokenNetwork,
    private readonly settings: LtriSettings,
    longest: number,
    parent?: LtriSequence,
  ) {
    const { config, frequencies = new Float32Array() } = network.body;
    const { sinks, window, blockSize, chunkSize, queryLength, topBlocks, farPositions } = settings;
    const [angles, packedAngles] = [
      sinks + window + blockSize + Math.max(chunkSize, queryLength),
      farPositions === 'packed' ? Math.max(1, topBlocks * blockSize) : 1,
    ].map((count) => tf.tidy(() => anglesOf(tf.expandDims(tf.range(0, Math.min(longest, count))), frequencies)));
    this.frame = { settings, config, frequencies, angles, packedAngles, longest };
    this.layers = config.attention.map((_, layer) => new LtriLayer(this.frame, layer, parent?.layers[layer]));
    if (parent) [this.peakCacheTokens, this.chosen] = [parent.peakCacheTokens, parent.chosen];
  }

  /** The caches are set aside whole and never shrink, so their size now is their peak. */
  get memory(): MemoryUse {
    const total = (bytesOf: (layer: LtriLayer) => number) => this.layers.reduce((sum, one) => sum + bytesOf(one), 0);
    return {
      peakCacheBytes: total(({ local, hot }) => local.bytes + hot.bytes),
      peakCacheTokens: this.peakCacheTokens,
      archiveBytes: total(({ archive }) => archive.flat().reduce((sum, { byteLength }) => sum + byteLength, 0)),
      indexBytes: total(({ search, tokenSearch }) => (search ?? tokenSearch)?.bytes ?? 0),
    };
  }

  /** Reads a chunk of the context. */
  async read(chunk: Ids, pace = new Pace()): Promise<void> {
    (await this.pass(chunk, pace, this.ballot())).dispose();
  }

  /** Reads the prompt's last chunk, or later a new token, and gives the logits that follow. */
  async next(tokens: Ids, pace = new Pace()): Promise<Float32Array> {
    const { index, topBlocks, voting, window } = this.settings;
    let ballot = this.ballot();
    if (ballot && index === 'tokens' && !this.prompted && this.layers[0].local.used >= window) {
      const scout = this.fork();
      await scout.read(tokens, pace).finally(() => scout.dispose());
      ballot = new Ballot(topBlocks, voting, scout.chosen, true);
    }
    const states = await this.pass(tokens, pace, ballot);
    this.prompted = true;
    const logits = tf.tidy(() => logitsOf(this.network.predict(tf.slice(states, states.shape[0] - 1, 1))));
    states.dispose();
    return readAndDispose(logits);
  }

  /** Only between the chunks of a prompt. */
  fork(longest = this.frame.longest): LtriSequence {
    return new LtriSequence(this.network, this.settings, longest, this);
  }

  dispose(): void {
    for (const layer of this.layers) layer.dispose();
    tf.dispose([this.frame.angles, this.frame.packedAngles]);
  }

  private ballot(): Ballot | undefined {
    const { topBlocks, voting, persistent } = this.settings;
    return topBlocks === 0 || (persistent && this.prompted) ? undefined : new Ballot(topBlocks, voting, this.chosen);
  }

  private async pass(chunk: Ids, pace: Pace, ballot?: Ballot): Promise<tf.Tensor2D> {
    const attend: AttendLater = (i, heads) => this.layers[i].attend(heads, pace.silent(), ballot);
    const states = await forwardStepwise(this.network.body, chunk, attend, pace);
    this.chosen = ballot?.chosen ?? this.chosen;
    for (const { local, hot } of this.layers)
      this.peakCacheTokens = Math.max(this.peakCacheTokens, local.used + hot.places.length * this.settings.blockSize);
    return states;
  }
}

/** Which prompts are read with which settings. By default, one that fits the paper's window is read exactly. */
async function plansOf(network: TokenNetwork, options: LtriOptions, prompts: readonly Ids[], pace: Pace) {
  const { config } = network.body;
  const all = [...prompts.keys()];
  const fits = (i: number) => !options.index && prompts[i].length <= (options.window ?? paperWindow(config));
  const long = wantsHeads(options) ? all.filter((i) => !fits(i)) : [];
  const retrievalHeads = long.length > 0 ? await copyingHeads(network, pace.silent()) : [];
  const plain = ltriSettings(options, config);
  if (long.length > 0 && retrievalHeads.length === 0 && options.index)
    refusal('ltri')(`the index 'tokens' needs "retrievalHeads", and no head of this model copies. Use calibrateLtri`);
  if (retrievalHeads.length === 0) return [{ settings: plain, members: all }];
  return [
    { settings: ltriSettings({ ...options, index: 'tokens', retrievalHeads }, config), members: long },
    { settings: plain, members: all.filter(fits) },
  ].filter(({ members }) => members.length > 0);
}

export const ltriContext = defineContext({
  options: ltriEntries,
  create: (options) => ({
    open(network, prompts, maxTokens) {
      ltriSettings(options, network.body.config); // refuses before anything is read
      const size = network.body.vocabularySize;
      const sequences: LtriSequence[] = [];
      const countOf = (members: readonly number[]) => members.reduce((sum, i) => sum + prompts[i].length, 0);
      const longestOf = (members: readonly number[]) =>
        members.reduce((most, i) => Math.max(most, prompts[i].length), 0) + maxTokens;

      const readPrompts = async (logits: Float32Array, pace: Pace) => {
        const total = countOf([...prompts.keys()]);
        let done = 0;
        for (const { settings, members } of await plansOf(network, options, prompts, pace)) {
          const { chunkSize, queryLength } = settings;
          const reading: SharedReading<LtriSequence> = {
            chunks: members.map((i) => chunksOf(prompts[i].slice(0, -queryLength), chunkSize)),
            read: (sequence, chunk, own) => sequence.read(chunk, own),
            async finish(sequence, member) {
              const i = members[member];
              sequences[i] = sequence.fork(longestOf([i]));
              logits.set(await sequences[i].next(prompts[i].slice(-queryLength), pace.silent()), i * size);
            },
          };
          const own = pace.part(done, done + countOf(members), total);
          await readShared(new LtriSequence(network, settings, longestOf(members)), reading, own);
          done += countOf(members);
        }
        await pace.rest(total, total);
      };
      return {
        async read(tokens, pace = new Pace()) {
          const logits = new Float32Array(tokens.length * size);
          if (sequences.length === 0) await readPrompts(logits, pace);
          else
            for (const [i, some] of tokens.entries())
              if (some.length > 0) logits.set(await sequences[i].next(some, pace.silent()), i * size);
          return logits;
        },
        memory: (i) => sequences[i]?.memory ?? { peakCacheBytes: 0, peakCacheTokens: 0 },
        dispose() {
          for (const sequence of sequences) sequence?.dispose();
        },
      };
    },
  }),
});
