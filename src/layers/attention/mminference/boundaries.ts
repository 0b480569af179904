/** The boundary types (Algorithms 2, 3, 6 and 7): how a head's map is cut into regions, and how they are joined. */

import { withoutGradient } from '../../../kernels/autodiff';
import * as tf from '../../../kernels/tf';
import { gatherRows } from '../../../ops/rows';
import { picked } from './members';
import type { HeadGroup, Pattern } from './options';
import { type Folded, type Job, merged, PatternedRegion, totalPairs } from './region';

type Table = Pick<HeadGroup, 'boundary' | 'patterns'>;

/** The modalities that occur from position `first` on, in ascending order. */
export function presentIn(modalities: Folded['modalities'], first = 0): number[] {
  const present = new Set<number>();
  for (const ids of modalities)
    for (let i = first; i < ids.length; i++) if (ids[i] !== ids[i - 1] || i === first) present.add(ids[i]);
  return [...present].sort((a, b) => a - b);
}

function patternFor({ boundary, patterns }: Table, queries: number, keys: number): Pattern {
  if (patterns.length === 1) return patterns[0][0];
  const unknown = Math.max(queries, keys);
  if (unknown >= patterns.length) {
    throw new Error(
      `mminference attention: the input has modality ${unknown}, but a head has patterns only for 0 to ${patterns.length - 1}. Search again on a sample that has it.`,
    );
  }
  return patterns[queries][boundary === '2d' ? keys : 0];
}

/** One row for each group of queries, with one region for each group of keys. */
export function regionsOf(tokens: Folded, table: Table, job: Job): PatternedRegion[][] {
  const { boundary } = table;
  if (boundary === 'none' || boundary === 'k') return [[new PatternedRegion(tokens, {}, table.patterns[0][0], job)]];
  const present = presentIn(tokens.modalities);
  if (present.length === 1) return [[new PatternedRegion(tokens, {}, patternFor(table, present[0], present[0]), job)]];
  return presentIn(tokens.modalities, job.first).map((queries) =>
    (boundary === 'q' ? [undefined] : present).map(
      (keys) => new PatternedRegion(tokens, { queries, keys }, patternFor(table, queries, keys ?? 0), job),
    ),
  );
}

/** The outputs from position `job.first` on, [batch, positions, dim], and the pairs [batch] if they are counted. */
export function attendFolded(tokens: Folded, table: Table, job: Job): { out: tf.Tensor; pairs?: tf.Tensor } {
  const { first = 0 } = job;
  const [batch, length] = tokens.q.shape;
  const sources = tokens.modalities.map(() => new Int32Array(length - first).fill(-1));
  let offset = 0;
  const parts = regionsOf(tokens, table, job).map((row) => {
    const results = row.map((region) => region.attend());
    const { out } = merged(results);
    const [{ members, skipped }] = row;
    for (const [i, { queries }] of members.entries())
      for (let rank = skipped; rank < queries.length; rank++)
        sources[i][queries[rank] - first] = offset + rank - skipped;
    offset += out.shape[2];
    return { out: tf.reshape(out, [batch, out.shape[2], -1]), pairs: totalPairs(results) };
  });
  const outputs = parts.map(({ out }) => out);
  return { out: picked(outputs.length > 1 ? tf.concat(outputs, 1) : outputs[0], sources), pairs: totalPairs(parts) };
}

/** These heads of x [batch, heads, length, dim], as [batch · chosen, length, dim]. Differentiable. */
function takeHeads(x: tf.Tensor, chosen: readonly number[]): tf.Tensor {
  const [batch, heads, length, dim] = x.shape;
  if (chosen.length === heads && chosen.every((head, i) => head === i)) return tf.reshape(x, [-1, length, dim]);
  const ids = Int32Array.from(
    { length: batch * chosen.length },
    (_, i) => Math.floor(i / chosen.length) * heads + chosen[i % chosen.length],
  );
  return tf.reshape(gatherRows(tf.reshape(x, [batch * heads, -1]), ids), [-1, length, dim]);
}

/** Aligned heads, [batch, heads or keyHeads, length, dim], with the real tokens [batch] and their modalities. */
export type Tokens = Folded;

/** The given query heads, each with its key head. */
export function fold({ q, k, v, lengths, modalities }: Tokens, heads: readonly number[]): Folded {
  const sharing = (q.shape[1] ?? 1) / (k.shape[1] ?? 1);
  const keyHeads = heads.map((head) => Math.floor(head / sharing));
  return {
    q: takeHeads(q, heads),
    k: takeHeads(k, keyHeads),
    v: takeHeads(v, keyHeads),
    lengths: withoutGradient(() => tf.reshape(tf.tile(tf.expandDims(lengths, 1), [1, heads.length]), [-1, 1])),
    modalities,
  };
}

/** Every head's outputs, [batch, heads, positions, dim], and each sequence's pairs [batch] summed over its heads. */
export function attendHeads(tokens: Tokens, groups: readonly HeadGroup[], job: Job) {
  const [batch, heads] = tokens.q.shape;
  const { recall } = job;
  const parts = groups.map((group, i) =>
    tf.tidy(() => {
      const own: Job = { ...job, recall: recall && ((name, ...rest) => recall(`${i} ${name}`, ...rest)) };
      const { out, pairs } = attendFolded(fold(tokens, group.heads), group, own);
      return {
        out: tf.reshape(out, [batch, group.heads.length, ...out.shape.slice(1)]),
        pairs: pairs && withoutGradient(() => tf.sum(tf.reshape(pairs, [batch, -1]), 1)),
      };
    }),
  );
  const outputs = parts.map(({ out }) => out);
  const joined = outputs.length > 1 ? tf.concat(outputs, 1) : outputs[0];
  const order = groups.flatMap((group) => group.heads);
  const sources = Array.from({ length: heads }, (_, head) => order.indexOf(head));
  return {
    out: tf.reshape<tf.Rank.R4>(takeHeads(joined, sources), joined.shape as [number, number, number, number]),
    pairs: totalPairs(parts),
  };
}
