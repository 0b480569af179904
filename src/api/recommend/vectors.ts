/** A recommender's items and users as vectors, a block at a time. */
import type { Catalogue } from '../../data/interactions/catalogue';
import * as tf from '../../kernels/tf';
import type { SequentialRecommender } from '../../models/sequential-recommender';
import { readAndDispose } from '../../ops/read';
import { pace } from '../../training/pace';
import { blocking } from '../../training/scorer';
import { factorsOf } from './network-scores';
import type { UserBatch } from './numbering';

/** An item or a user, as a vector. A user's score for an item is the product of their two vectors. */
export interface IdVector {
  id: string;
  title?: string;
  vector: Float32Array;
}

export async function* itemVectors(
  network: SequentialRecommender,
  items: Catalogue,
  retired: ReadonlySet<number>,
): AsyncGenerator<IdVector> {
  const { dim } = network.body.config;
  const table = tf.tidy(() => network.vectorTable());
  try {
    for (let start = 0; start < items.size; start += blocking.items) {
      const count = Math.min(blocking.items, items.size - start);
      const values = await readAndDispose(tf.slice(table, start, count));
      for (let i = 0; i < count; i++) {
        if (retired.has(start + i)) continue;
        const [id, title] = [items.ids[start + i], items.titleOf(start + i)];
        yield { id, ...(title !== undefined && { title }), vector: values.slice(i * dim, (i + 1) * dim) };
      }
      await pace();
    }
  } finally {
    table.dispose();
  }
}

export async function* userVectors(
  network: SequentialRecommender,
  batches: Iterable<UserBatch>,
  baskets: boolean,
  signal?: AbortSignal,
): AsyncGenerator<IdVector> {
  const { dim } = network.body.config;
  for (const { users, histories, detailsOf } of batches) {
    await pace();
    signal?.throwIfAborted();
    const known = [...users.keys()].filter((i) => histories[i].length > 0);
    if (known.length === 0) continue;
    const { states, vectors } = await factorsOf(network, {
      histories: known.map((i) => histories[i]),
      details: network.signals && known.map((i) => detailsOf(i)),
      baskets,
    });
    vectors.dispose();
    const values = await readAndDispose(states);
    for (const [row, i] of known.entries()) yield { id: users[i], vector: values.slice(row * dim, (row + 1) * dim) };
  }
}
