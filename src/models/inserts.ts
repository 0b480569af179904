/**
 * Inputs that are more than a token: a ready-made embedding, or anything with a modality. Each gets an id past the end
 * of the vocabulary, so that whatever cuts, moves or replays a prompt's ids carries them along unchanged.
 */
import * as tf from '../kernels/tf';
import { gatherRows } from '../ops/rows';

/** The id `vocabularySize + i` stands for entry i of each list. */
export interface Inserts {
  /** The token to embed, or -1 */
  tokens: Int32Array;
  /** The row of `embeddings` that takes a token's place, or -1 */
  rows: Int32Array;
  modalities: Int32Array;
  /** [rows, dim] */
  embeddings?: tf.Tensor;
}

export interface Resolved {
  /** Each row's token, or -1 where an embedding takes its place */
  ids: Int32Array;
  modalities?: Int32Array;
  /** [rows, dim], with zeros for the rows that have a token */
  embedded?: tf.Tensor;
}

export function resolveInserts(ids: Int32Array, vocabularySize: number, inserts?: Inserts): Resolved {
  if (!inserts || ids.every((id) => id < vocabularySize)) return { ids };
  const { tokens, rows, modalities, embeddings } = inserts;
  const from = (list: Int32Array, plain: (id: number) => number) =>
    ids.map((id) => (id < vocabularySize ? plain(id) : list[id - vocabularySize]));
  const sources = from(rows, () => -1);
  return {
    ids: from(tokens, (id) => id),
    modalities: from(modalities, () => 0),
    embedded: embeddings && tf.tidy(() => gatherRows(embeddings, sources)),
  };
}
