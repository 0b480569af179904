/**
 * LISA (Wu et al., "Linear-Time Self Attention with Codeword Histogram for Efficient Recommendation", 2021).
 *
 * Each token is quantised to one codeword from each of B books of W. Tokens with the same codeword have the same key
 * and value, so a query attends to a histogram of codewords instead of to the tokens. Time is length · B · W · dim, and
 * the state between steps is B · W numbers.
 *
 * In a recommender's first layer the item table is quantised, as in the paper. Any other layer quantises its input with
 * books of its own (§3.4.1). The books take the place of heads, and no position reaches the scores.
 *
 * Where the paper and its code differ this follows the code: residual quantisation, scores divided by √dim, projections
 * for each book, and decay. Unlike the code, it skips padding, and decays by a recurrence that is finite at any length.
 */
import { isRecording } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { attendHistograms, type Codes, detach, encode, quantize, quantizeInParts } from '../../../ops/lisa';
import { gatherRows } from '../../../ops/rows';
import type { Layout } from '../../layout';
import { Memo } from '../../memo';
import type { Parameters } from '../../parameters';
import type { Pass, TokenTable } from '../../pass';
import { denseMechanism } from '../dense';
import { MultiHead } from '../multi-head';
import { type Attention, defineAttention, type Host } from '../types';
import { Codebooks } from './codebooks';
import { Histograms, type Tables } from './histograms';
import { lisaEntries, type Settings, settingsOf } from './options';

/** A token table that also has each token's codes. */
export interface CodedTable extends TokenTable {
  /** Token i has row `rows[i]` of the codes, or without `rows`, row i. */
  codesOf(ids: Int32Array): { coded: Codes; rows?: Int32Array };
}

/** The catalogue, quantised. Each has a row for every item. */
type Items = {
  /** As in `Codes` */
  codes: tf.Tensor;
  shares?: tf.Tensor;
  /** What enters the model. */
  vectors: tf.Tensor;
  /** What states are scored against, and its codes. */
  targets: tf.Tensor;
  targetCodes: tf.Tensor;
};

const isCoded = (table: TokenTable): table is CodedTable => 'codesOf' in table;

/** int32 [batch, length]: for each slot, `ids` at its row, or else the row itself. -1 is padding. */
function slotIds({ batch, length, packing, positions }: Layout, ids?: Int32Array): tf.Tensor {
  if (!packing) {
    const rows = tf.reshape(tf.range(0, batch * length, 1, 'int32'), [batch, length]);
    return tf.where(tf.greaterEqual(positions, 0), rows, positions);
  }
  const { offsets } = packing;
  const slots = new Int32Array(batch * length).fill(-1);
  for (let i = 0; i < batch; i++) {
    for (let row = offsets[i], slot = i * length; row < offsets[i + 1]; row++) slots[slot++] = ids ? ids[row] : row;
  }
  return tf.tensor2d(slots, [batch, length], 'int32');
}

export class Lisa implements Attention {
  readonly books: Codebooks;
  /** Mini's larger books, for the items that are scored. */
  readonly targetBooks?: Codebooks;
  /** Query, key and value, each [books, dim, dim]. */
  private readonly projections: tf.Variable[] = [];
  private readonly dense?: MultiHead;
  private readonly soft: boolean;
  private readonly items?: Memo<Items>;

  constructor(
    parameters: Parameters,
    private readonly host: Host,
    readonly settings: Settings,
  ) {
    const { dim, tokens } = host;
    const { books, codewords, targetCodewords, variant } = settings;
    this.soft = variant === 'soft';
    // Items' vectors are sums of codewords and give the logits, so there it is the sum that starts at unit length.
    const std = (tokens ? books * dim : dim) ** -0.5;
    this.books = new Codebooks(parameters.scope('books'), [books, codewords, dim], std, settings);
    if (tokens && variant === 'mini')
      this.targetBooks = new Codebooks(parameters.scope('targetBooks'), [books, targetCodewords, dim], std, settings);
    if (tokens) this.items = parameters.own(new Memo());
    if (settings.dense) this.dense = new MultiHead(parameters, host, denseMechanism(host));
    else {
      const add = (name: string) => parameters.add(name, [books, dim, dim], { std: (3 * dim) ** -0.5 });
      this.projections = ['queries', 'keys', 'values'].map(add);
    }
  }

  /** Quantises every item once. The caller frees temporaries. */
  quantizeItems(embeddings: tf.Tensor): Items {
    const x = tf.mul(embeddings, Math.sqrt(this.host.dim));
    const run = (books: Codebooks) =>
      this.soft || isRecording() ? quantize(books.against(x), this.soft) : quantizeInParts(books.against(x));
    const own = run(this.books);
    const target = this.targetBooks ? run(this.targetBooks) : own;
    return { ...own, targetCodes: target.codes, targets: tf.clone(this.soft ? embeddings : target.vectors) };
  }

  /** Training quantises the items at every step. Otherwise that is done again only when the weights have changed. */
  private currentItems(embeddings: tf.Tensor, memo: Memo<Items>): Items {
    if (isRecording()) {
      memo.dispose();
      return this.quantizeItems(embeddings);
    }
    const weights = [embeddings, ...this.books.weights, ...(this.targetBooks?.weights ?? [])];
    return memo.get(weights, () => this.quantizeItems(embeddings));
  }

  tokenTable(): CodedTable | undefined {
    if (!this.host.tokens || !this.items) return undefined;
    const { codes, shares, vectors, targets } = this.currentItems(this.host.tokens, this.items);
    return {
      codesOf: (ids) => ({ coded: { codes, shares }, rows: ids }),
      targets: () => tf.clone(targets),
      embed: (ids, { penalties }) => {
        if (this.soft && penalties) {
          // Measured on the targets, not on the quantiser's enlarged input, where it would outweigh the loss.
          const distances = tf.sum(tf.square(tf.sub(targets, detach(vectors))), 1, true);
          penalties.push(tf.mul(tf.sum(gatherRows(distances, ids)), this.settings.commitment));
        }
        return gatherRows(vectors, ids);
      },
    };
  }

  /** Projecting the books stands in for projecting the tokens (Eq. 11). */
  tables(): Tables {
    return tf.tidy(() => {
      const books = this.books.read();
      const [queries, keys, values] = this.projections.map((projection) => tf.matMul(books, projection));
      return { scores: tf.mul(tf.matMul(queries, keys, false, true), this.host.dim ** -0.5), values };
    });
  }

  forward(x: tf.Tensor2D, pass: Pass): tf.Tensor2D {
    if (this.dense) return this.dense.forward(x, pass);
    const { layout, cache, tokens, window } = pass;
    const { layer, causal, dim } = this.host;
    if (window !== undefined && Number.isFinite(window))
      throw new Error('lisa attention keeps counts, not tokens, so it cannot be limited to a window. Use its decay.');
    const items = this.host.tokens && tokens && isCoded(tokens.table) ? tokens.table.codesOf(tokens.ids) : undefined;
    const coded = items?.coded ?? encode(this.books.against(x), this.soft);
    const state = cache?.state(layer, () => new Histograms(this.tables()));
    const { out, last } = attendHistograms(
      { ...coded, ...(state?.tables ?? this.tables()), ids: slotIds(layout, items?.rows), initial: state?.counts },
      { soft: this.soft, causal, decay: this.settings.decay },
    );
    state?.update(last);
    const { rows, batch, length } = layout;
    return rows === batch * length
      ? tf.reshape(out, [rows, dim])
      : layout.merge(tf.reshape(out, [batch, 1, length, dim]));
  }
}

export const lisa = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: lisaEntries,
  create: (parameters, host, options) => new Lisa(parameters, host, settingsOf(options, host)),
});
