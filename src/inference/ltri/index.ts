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
 */
import * as tf from '../../kernels/tf';
import { logitsOf, type TokenNetwork } from '../../models/language';
import { readAndDispose } from '../../ops/read';
import { type Angles, anglesOf } from '../../ops/rotary';
import { breathe } from '../../training/trainer';
import { defineContext, type MemoryUse } from '../policy';
import { forwardStepwise } from '../stepwise';
import { Ballot } from './ballot';
import { LtriLayer } from './layer';
import { type LtriSettings, ltriEntries, ltriSettings } from './options';

export class LtriSequence {
  readonly layers: LtriLayer[];
  private readonly angles: Angles;
  private peakCacheTokens = 0;
  private prompted = false;

  /** @param longest The most tokens that it will read. */
  constructor(
    private readonly network: TokenNetwork,
    private readonly settings: LtriSettings,
    longest: number,
  ) {
    const { config, frequencies = new Float32Array() } = network.body;
    const { sinks, window, blockSize, chunkSize, queryLength } = settings;
    const slots = Math.min(longest, sinks + window + blockSize + Math.max(chunkSize, queryLength));
    const angles = tf.tidy(() => anglesOf(tf.expandDims(tf.range(0, slots)), frequencies));
    const frame = { settings, config, frequencies, angles, longest };
    this.angles = angles;
    this.layers = config.attention.map((_, layer) => new LtriLayer(frame, layer));
  }

  /** The caches are set aside whole and never shrink, so their size now is their peak. */
  get memory(): MemoryUse {
    const total = (bytesOf: (layer: LtriLayer) => number) => this.layers.reduce((sum, one) => sum + bytesOf(one), 0);
    return {
      peakCacheBytes: total(({ local, hot }) => local.bytes + hot.bytes),
      peakCacheTokens: this.peakCacheTokens,
      archiveBytes: total(({ archive }) => archive.flat().reduce((sum, { byteLength }) => sum + byteLength, 0)),
      indexBytes: total(({ search }) => search?.index.bytes ?? 0),
    };
  }

  /** Reads the prompt, or later a new token, and gives the logits that follow. */
  async next(tokens: readonly number[]): Promise<Float32Array> {
    const { chunkSize, queryLength } = this.settings;
    const context = tokens.slice(0, -queryLength);
    for (let start = 0; start < context.length; start += chunkSize) {
      (await this.pass(context.slice(start, start + chunkSize))).dispose();
      await breathe();
    }
    const states = await this.pass(tokens.slice(-queryLength));
    this.prompted = true;
    const logits = tf.tidy(() => logitsOf(this.network.predict(tf.slice(states, states.shape[0] - 1, 1))));
    states.dispose();
    return readAndDispose(logits);
  }

  dispose(): void {
    for (const layer of this.layers) layer.dispose();
    tf.dispose(this.angles);
  }

  private async pass(chunk: readonly number[]): Promise<tf.Tensor2D> {
    const { topBlocks, voting, persistent, blockSize } = this.settings;
    const ballot = topBlocks === 0 || (persistent && this.prompted) ? undefined : new Ballot(topBlocks, voting);
    const states = await forwardStepwise(this.network.body, chunk, (i, heads) => this.layers[i].attend(heads, ballot));
    for (const { local, hot } of this.layers)
      this.peakCacheTokens = Math.max(this.peakCacheTokens, local.used + hot.places.length * blockSize);
    return states;
  }
}

export const ltriContext = defineContext({
  options: ltriEntries,
  create: (options) => ({
    open(network, prompts, maxTokens) {
      const settings = ltriSettings(options, network.body.config);
      const size = network.body.vocabularySize;
      const sequences = prompts.map(({ length }) => new LtriSequence(network, settings, length + maxTokens));
      return {
        async read(tokens) {
          const logits = new Float32Array(tokens.length * size);
          for (const [i, some] of tokens.entries())
            if (some.length > 0) logits.set(await sequences[i].next(some), i * size);
          return logits;
        },
        memory: (i) => sequences[i].memory,
        dispose() {
          for (const sequence of sequences) sequence.dispose();
        },
      };
    },
  }),
});
