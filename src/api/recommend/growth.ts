/** Growing a trained model's catalogue. Old items keep their indices, and new ones follow them. */
import { Catalogue } from '../../data/interactions/catalogue';
import { instance } from '../../data/options';
import * as tf from '../../kernels/tf';

export const itemsOption = () =>
  instance<Catalogue | readonly string[]>(
    (value) => value instanceof Catalogue || Array.isArray(value),
    'data.items, or an array of ids',
  );

export const catalogueOf = (items: Catalogue | readonly string[]) =>
  items instanceof Catalogue ? items : new Catalogue(items);

/** Where both have a title for an item, the newer wins. */
export function joinCatalogues(old: Catalogue, more: Catalogue): Catalogue {
  const ids = [...old.ids, ...more.ids.filter((id) => old.indexOf(id) < 0)];
  return new Catalogue(
    ids,
    ids.map((id, index) => more.titleOf(more.indexOf(id)) ?? old.titleOf(index)),
  );
}

/**
 * The embeddings with `added` rows after those of the first `itemCount`, and so before BERT4Rec's mask. A new item
 * starts as the mean of the old, so its score is their mean too and it displaces none of the best before it is trained.
 */
export function growEmbeddings(tokens: tf.Tensor, itemCount: number, added: number): tf.Tensor {
  if (added === 0) return tf.clone(tokens);
  return tf.tidy(() => {
    const old = tf.slice(tokens, 0, itemCount);
    const mask = tokens.shape[0] > itemCount ? [tf.slice(tokens, itemCount)] : [];
    const mean = tf.matMul(tf.fill([1, itemCount], 1 / itemCount), old);
    return tf.concat([old, tf.tile(mean, [added, 1]), ...mask]);
  });
}

/** A table with rows of zeros after its own, up to this shape. */
export const growTable = (table: tf.Tensor, [rows]: number[]): tf.Tensor =>
  tf.pad(table, [
    [0, rows - table.shape[0]],
    [0, 0],
  ]);
