/** A trained LISA recommender as codes and books: its items' vectors are looked up and summed, never stored. */
import * as tf from '../kernels/tf';
import { type CodedTable, Lisa } from '../layers/attention/lisa';
import type { Codebooks } from '../layers/attention/lisa/codebooks';
import { WithLocalWindow } from '../layers/attention/local';
import { linear } from '../ops/feed-forward';
import type { Codes } from '../ops/lisa';
import { readAndDispose } from '../ops/read';
import { gatherRows } from '../ops/rows';
import { scoreBlock } from './sequential-recommender';
import type { Transformer } from './transformer';

/** What Soft needs beside its codes. It is as large as the embeddings, which is why Soft is not compressed. */
export interface SoftItems {
  /** [tokens, books · codewords] */
  shares: Float32Array;
  /** [tokens, dim] */
  targets: Float32Array;
}

export function firstLisa(body: Transformer): Lisa {
  const { attention } = body.blocks[0];
  if (attention instanceof Lisa && !attention.settings.dense) return attention;
  if (attention instanceof WithLocalWindow)
    throw new Error(
      'LISARecommender: a "local" window needs the items themselves, and not only counts. Train without it.',
    );
  throw new Error("LISARecommender: the model's first layer must be LISA. Train with attention: { type: 'lisa' }.");
}

/** Rows `ids` of a table that is `width` wide. */
function pick<Values extends Int32Array | Float32Array>(table: Values, ids: Int32Array, width: number): Values {
  const rows = new (table.constructor as new (length: number) => Values)(ids.length * width);
  for (const [i, id] of ids.entries()) rows.set(table.subarray(id * width, (id + 1) * width), i * width);
  return rows;
}

export class CodedItems implements CodedTable {
  private readonly lisa: Lisa;
  private readonly targetBooks: Codebooks;
  private readonly targetCodes: Int32Array;
  private readonly softTargets?: tf.Tensor;

  /** @param codes [tokens · books] for histories, and for Mini a second such array for targets. */
  constructor(
    private readonly body: Transformer,
    private readonly itemCount: number,
    private readonly codes: Int32Array[],
    private readonly soft?: SoftItems,
  ) {
    this.lisa = firstLisa(body);
    this.targetBooks = this.lisa.targetBooks ?? this.lisa.books;
    this.targetCodes = codes[codes.length - 1];
    const { dim } = body.config;
    this.softTargets = soft && tf.tensor(soft.targets.subarray(0, itemCount * dim), [itemCount, dim]);
  }

  /** The codes of just these tokens, so that a step's cost does not depend on the size of the catalogue. */
  codesOf(ids: Int32Array): { coded: Codes } {
    const { books } = this.lisa.settings;
    const codes = tf.tensor(pick(this.codes[0], ids, books), [ids.length, books], 'int32');
    return { coded: { codes, shares: this.sharesOf(ids) } };
  }

  embed(ids: Int32Array): tf.Tensor2D {
    const shares = this.sharesOf(ids);
    return shares ? tf.matMul(shares, this.flat(this.lisa.books)) : this.vectors(this.lisa.books, this.codes[0], ids);
  }

  targets(): tf.Tensor {
    const ids = Int32Array.from({ length: this.itemCount }, (_, i) => i);
    return this.softTargets?.clone() ?? this.vectors(this.targetBooks, this.targetCodes, ids);
  }

  /** The states' scores, a block of items at a time. A state meets each codeword once, and an item sums its codes'. */
  async scores(compute: () => tf.Tensor) {
    const { softTargets, targetBooks, targetCodes: codes } = this;
    if (softTargets) {
      const states = tf.tidy(compute);
      const block = (start: number, count: number) => scoreBlock(states, softTargets, start, count);
      return { block, dispose: () => states.dispose() };
    }
    const [books, codewords] = targetBooks.shape;
    const products = await readAndDispose(tf.tidy(() => linear(compute(), this.flat(targetBooks))));
    const rows = products.length / (books * codewords);
    const block = (start: number, count: number) => {
      const scores = new Float32Array(rows * count);
      for (let row = 0; row < rows; row++) {
        for (let item = start; item < start + count; item++) {
          let sum = 0;
          for (let b = 0; b < books; b++) sum += products[(row * books + b) * codewords + codes[item * books + b]];
          scores[row * count + item - start] = sum;
        }
      }
      return scores;
    };
    return { block };
  }

  dispose(): void {
    this.softTargets?.dispose();
  }

  private sharesOf(ids: Int32Array): tf.Tensor | undefined {
    const [books, codewords] = this.lisa.books.shape;
    return this.soft && tf.tensor(pick(this.soft.shares, ids, books * codewords), [ids.length, books * codewords]);
  }

  private vectors(source: Codebooks, codes: Int32Array, ids: Int32Array): tf.Tensor2D {
    const [books, codewords] = source.shape;
    const rows = pick(codes, ids, books).map((code, i) => (i % books) * codewords + code);
    return tf.sum(tf.reshape(gatherRows(this.flat(source), rows), [ids.length, books, -1]), 1);
  }

  private flat(books: Codebooks): tf.Tensor {
    return tf.reshape(books.read(), [-1, this.body.config.dim]);
  }
}
