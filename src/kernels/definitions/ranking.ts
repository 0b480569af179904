import { defineShortcut } from '../kernel';
import type * as tf from '../tf';

/** List i has the entries from offsets[i] up to offsets[i + 1]. */
export interface Lists {
  offsets: Int32Array;
  indices: Int32Array;
  values: Float32Array;
}

export interface RankingAttrs {
  /** How many of the first vectors are items'. */
  items: number;
  /** The range of items to rank. */
  start: number;
  count: number;
  k: number;
  /** [items]: added for every user. */
  bias?: Float32Array;
  /** Sparse rows over the items, each in ascending order. */
  pairs: Lists;
  /** For each user: rows of `pairs` to add, and their weights. */
  mix: Lists;
  /** For each user: items in ascending order, and what to add to them. -Infinity takes an item out. */
  own: Lists;
  /** For each user: items anywhere in the catalogue. Their values are not read. */
  targets: Lists;
}

/**
 * An item's score is states [users, dim] · vectors [rows, dim]ᵀ, plus the terms above. Gives, without holding the scores:
 * each user's best target score, or -Infinity; how many items in the range are not below it; and the range's best k
 * scores and their items, [users, k], filled up with -1. The sweep in `src/training/scorer.ts` is its twin.
 */
export const RankItems = defineShortcut<{ states: tf.Tensor; vectors: tf.Tensor }, RankingAttrs, tf.Tensor[]>(
  'RankItems',
);
