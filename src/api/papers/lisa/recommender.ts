import type { Catalogue } from '../../../data/interactions/catalogue';
import { describe, parseOptions } from '../../../data/options';
import { atLocation, filesOf, type ModelLocation } from '../../../data/storage/held';
import { DecodingCache } from '../../../inference/cache';
import * as tf from '../../../kernels/tf';
import { Lisa } from '../../../layers/attention/lisa';
import { Histograms } from '../../../layers/attention/lisa/histograms';
import { Parameters } from '../../../layers/parameters';
import { resolveConfig } from '../../../models/config';
import { CodedItems, firstLisa, type SoftItems } from '../../../models/lisa';
import { lastRows, Transformer } from '../../../models/transformer';
import { readAndDispose } from '../../../ops/read';
import { toHost } from '../../../training/checkpoint';
import { byCounts, type Scorer, type Scores, withColdStart } from '../../../training/scorer';
import { weightsFromHost } from '../../model';
import { type ItemId, readHistory } from '../../recommend/history';
import {
  chooseFor,
  chooser,
  Ranker,
  type Recommendation,
  type RecommendOptions,
  type SimilarOptions,
  unknownItemsOption,
} from '../../recommend/ranker';
import { Recommender } from '../../recommend/recommender';
import { withoutRetired } from '../../recommend/usage';
import { type Compressed, fingerprintOf, readCompressed, writeCompressed } from './export';
import { decodeState, encodeState } from './user-state';

/** The weights whose only use is to choose the items' codes. */
const quantizerWeights = /^tokens$|^blocks\.0\.attention\.\w+\.similarity$/;

/**
 * A trained LISA recommender, frozen for serving. It holds each item as a few codes instead of an embedding (§3.5), and
 * can follow a user with a state of fixed size instead of a history (§4.8).
 */
export class LISARecommender extends Ranker {
  readonly items: Catalogue;
  override readonly includeSeen: boolean;
  private readonly parameters: Parameters;
  private readonly body: Transformer;
  private readonly coded: CodedItems;
  private readonly causal: boolean;
  private readonly fingerprint: string;
  /** @internal */
  readonly scorer: Scorer;
  /** Each layer's tables and no counts, if every layer is LISA. Passes start from a fork of it. */
  private readonly blank?: DecodingCache;
  /** The size of each layer's histograms. */
  private readonly widths: number[] = [];

  private constructor(
    private readonly model: Compressed,
    source: string,
    private readonly soft?: SoftItems,
  ) {
    super();
    const { items, kind, options, tables } = model;
    this.items = items;
    this.causal = kind === 'SASRec';
    this.fingerprint = fingerprintOf(model);
    const family = { name: 'LISARecommender', causal: this.causal, defaults: {}, ffnFactor: 1, entries: {} };
    const { config } = resolveConfig(family, options);
    const weights = weightsFromHost(model.weights, source);
    this.parameters = new Parameters({
      seed: 0,
      source: (name, shape) => (quantizerWeights.test(name) ? tf.zeros([0]) : weights.take(name, shape)),
    });
    try {
      const tokens = items.size + Number(!this.causal);
      this.body = new Transformer(this.parameters, config, tokens, this.causal, { offerTokens: true });
      weights.finish?.();
      const codes = tables.map((table) => table.codes);
      this.coded = new CodedItems(this.body, items.size, codes, soft);
    } catch (error) {
      this.parameters.dispose();
      throw error;
    }
    const layers = this.body.blocks.map(({ attention }) => attention);
    if (layers.every((layer) => layer instanceof Lisa)) {
      const blank = new DecodingCache();
      for (const [i, layer] of layers.entries())
        tf.tidy(() => void blank.state(i, () => new Histograms(layer.tables())));
      this.blank = blank;
      this.widths = layers.map(({ settings }) => settings.books * settings.codewords);
    }
    const scorer: Scorer = { itemCount: items.size, open: (histories) => this.scores(histories) };
    this.scorer = withoutRetired(
      withColdStart(scorer, () => model.counts),
      () => model,
    );
    this.includeSeen = model.includeSeen ?? false;
  }

  /** Freezes a SASRec or BERT4Rec whose first layer is LISA. The model is left as it is, and may be disposed. */
  static async from(model: Recommender): Promise<LISARecommender> {
    if (!(model instanceof Recommender))
      throw new Error(`LISARecommender.from: expected a SASRec or BERT4Rec, but got ${describe(model)}.`);
    if (model.weights.size === 0) throw new Error('LISARecommender.from: the model is disposed.');
    if (model.network.signals || model.counting || model.kind === 'HSTU')
      throw new Error(
        'LISARecommender.from: an export has no place for HSTU, times, types of event or blended counts. Train a SASRec without them, or serve the model itself.',
      );
    const lisa = firstLisa(model.network.body);
    const { books, codewords, targetCodewords, variant } = lisa.settings;
    const tensors = tf.tidy(() => lisa.quantizeItems(model.network.body.tokens));
    try {
      const tables = [{ books, codewords, codes: await tensors.codes.data<'int32'>() }];
      if (variant === 'mini')
        tables.push({ books, codewords: targetCodewords, codes: await tensors.targetCodes.data<'int32'>() });
      const soft = tensors.shares
        ? { shares: await tensors.shares.data<'float32'>(), targets: await tensors.targets.data<'float32'>() }
        : undefined;
      const weights = await toHost([...model.weights].filter(([name]) => !quantizerWeights.test(name)));
      const { kind, items, config } = model;
      // Of the split it keeps only the ties, so that baskets are still tested as baskets.
      const { counts, includeSeen, retired, split: { ties } = {} } = model.usage;
      const usage = { counts, includeSeen, retired, split: ties && ({ type: 'leave-one-out', ties } as const) };
      return new LISARecommender({ kind, options: { ...config }, items, ...usage, tables, weights }, 'the model', soft);
    } finally {
      tf.dispose(tensors);
    }
  }

  /** Opens a folder that `save` wrote. */
  static load(location: ModelLocation): Promise<LISARecommender> {
    return atLocation(
      'LISARecommender.load',
      location,
      async (folder) => new LISARecommender(await readCompressed(folder), folder),
    );
  }

  /** What `save` writes, as `File` objects to download or upload. Loading takes them as they are. */
  toFiles(): Promise<File[]> {
    return filesOf((folder) => this.save(folder));
  }

  /** Writes bit-packed codes, the books and the rest of the network. An interrupted save leaves the earlier one whole. */
  async save(folder: string): Promise<void> {
    if (this.soft) {
      throw new Error(
        'LISA-Soft scores against raw embeddings, so it has no compressed form. Save the model itself, or train base or mini.',
      );
    }
    await writeCompressed(folder, this.model);
  }

  /** The state of a user with no events. Every state of this model has this many bytes, and can be stored anywhere. */
  start(): Uint8Array {
    return encodeState({ events: 0, values: new Float32Array(this.stateSize()) }, this.fingerprint);
  }

  /**
   * A new state, after these further events, oldest first. Its cost does not depend on how many came before.
   * A state holds no items, so it cannot drop the oldest: past `maxLength` events it parts from `recommend`.
   */
  async observe(
    state: Uint8Array,
    events: readonly ItemId[],
    options: Pick<RecommendOptions, 'unknownItems'> = {},
  ): Promise<Uint8Array> {
    const before = decodeState(state, this.fingerprint, this.stateSize());
    const { unknownItems } = parseOptions('observe', { unknownItems: unknownItemsOption() }, options);
    const ids = readHistory('observe', this.items, events, unknownItems).indices;
    if (ids.length === 0) return encodeState(before, this.fingerprint);
    const { dim, maxLength } = this.body.config;
    const values = await readAndDispose(
      this.withCache((cache) => {
        let at = dim;
        const layers = this.widths.map((width, i) => {
          const histograms = cache?.state<Histograms>(i, () => {
            throw new Error(`Layer ${i} has no histograms.`);
          });
          histograms?.update(tf.tensor(before.values.subarray(at, at + width), [1, width]));
          at += width;
          return histograms;
        });
        // Positions stop at the last one learned, where the latest item of a long history is in training too.
        const positionOf = (_: number, index: number) => Math.min(before.events + index, maxLength - 1);
        const output = lastRows(this.body.forward([ids], { table: this.coded, cache, positionOf }));
        return tf.concat([output, ...layers.flatMap((histograms) => histograms?.counts ?? [])], 1);
      }),
    );
    return encodeState({ events: before.events + ids.length, values }, this.fingerprint);
  }

  /** The best next items for a state. It does not list the items seen: pass those as `deny` to leave them out. */
  async recommendFor(state: Uint8Array, options: SimilarOptions = {}): Promise<Recommendation[]> {
    const choose = chooser(this.items, 'recommendFor', options);
    const { events, values } = decodeState(state, this.fingerprint, this.stateSize());
    const [{ dim }, itemCount] = [this.body.config, this.items.size];
    const open = () => this.coded.scores(() => tf.tensor(values.subarray(0, dim), [1, dim]));
    const scorer = events > 0 ? { itemCount, open } : byCounts(itemCount, this.model.counts);
    return (
      await chooseFor(
        withoutRetired(scorer, () => this.model),
        [new Int32Array()],
        true,
        choose,
      )
    )[0];
  }

  dispose(): void {
    this.blank?.dispose();
    this.coded.dispose();
    this.parameters.dispose();
  }

  /** @internal */
  override trainedSplit() {
    return this.model.split;
  }

  private requireAlive(): void {
    if (this.parameters.all.size === 0) throw new Error('This LISARecommender is disposed. Load it again.');
  }

  private stateSize(): number {
    this.requireAlive();
    if (!this.causal || !this.blank)
      throw new Error(
        'A user state needs a SASRec whose layers are all LISA. Call recommend with the history instead.',
      );
    return this.widths.reduce((a, b) => a + b, this.body.config.dim);
  }

  private withCache(compute: (cache?: DecodingCache) => tf.Tensor): tf.Tensor {
    const cache = this.blank?.fork([]);
    try {
      return tf.tidy(() => compute(cache));
    } finally {
      cache?.dispose();
    }
  }

  private scores(histories: readonly Int32Array[]): Promise<Scores> {
    this.requireAlive();
    const inputs = histories.map((history) =>
      (this.causal ? history : Int32Array.from([...history, this.items.size])).subarray(-this.body.config.maxLength),
    );
    const focus = (history: number, index: number) => index === inputs[history].length - 1;
    return this.coded.scores(() =>
      this.withCache((cache) => lastRows(this.body.forward(inputs, { table: this.coded, cache, focus }))),
    );
  }
}
