/**
 * Attention within hash buckets, for tokens that are both queries and keys. Each head has its own order, so heads are
 * folded into the batch: vectors are [rows, 1, length, dim] and integers [rows, 1, length].
 *
 * Sorted by bucket, the keys that a query sees in one round are one span. So "an earlier round saw this pair" is a
 * range rule on that round's ranks, and hiding such pairs gives the same sum as the paper's division by N_ij (eq. 13).
 */

import { withoutGradient } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import type { Attended, AttendSettings } from '../attention';
import { attendIndexed, mergeAttended } from '../indexed-attention';
import { argsort, lowerBound, takeAlong } from '../selection';

export const lshLayouts = ['bucket', 'paper', 'unmasked'] as const;

export interface LSHSettings extends AttendSettings {
  /** Bucket ids are below this. */
  buckets: number;
  chunkSize: number;
  /** Chunks are cut inside each bucket, or across the sorted sequence with the bucket mask or without. */
  layout: (typeof lshLayouts)[number];
}

export interface Queries {
  q: tf.Tensor;
  /** Each query's own value, which is its output if it sees no other token. */
  own: tf.Tensor;
  /** -1 for padding */
  positions: tf.Tensor;
}

/** Every query is among these, at its position. */
export interface SharedKeys {
  k: tf.Tensor;
  v: tf.Tensor;
  positions: tf.Tensor;
}

/** A pair meets a rule if the key's mark is in the query's [from, to). */
interface Rule {
  marks: tf.Tensor;
  from: tf.Tensor;
  to: tf.Tensor;
}

/** One round's rule, whose marks are the keys' ranks in `order`. */
interface Round extends Rule {
  order: tf.Tensor;
}

const groupSize = 64;
/** So far below any real log-sum-exp that its weight is exactly 0 beside one, and still above an empty part's. */
const lastResort = -1e20;

const int = (value: number) => tf.scalar(value, 'int32');
const lengthOf = (x: tf.Tensor) => x.shape[2] ?? 0;
const indexing = <T extends tf.TensorContainer>(compute: () => T) => withoutGradient(() => tf.tidy(compute));
const pairs = (a: tf.Tensor, b: tf.Tensor) => tf.concat([tf.reshape(a, [-1, 1]), tf.reshape(b, [-1, 1])], 1);

/** Whether a span can stop just before its query, which leaves nothing for a causal mask or a self mask to hide. */
const endsAtQuery = ({ causal, layout }: LSHSettings) => causal && layout !== 'unmasked';

const selfRule = (queries: Queries, keys: SharedKeys): Rule => ({
  marks: keys.positions,
  from: queries.positions,
  to: tf.add(queries.positions, int(1)),
});

/** Eqs. 4 and 5. `ofQueries` picks the queries' entries from the keys'. */
function sortRound(ids: tf.Tensor, keys: SharedKeys, settings: LSHSettings, ofQueries = (x: tf.Tensor) => x): Round {
  const { layout, causal } = settings;
  const length = lengthOf(ids);
  return indexing(() => {
    // Padding goes in a last bucket of its own, where it moves no chunk's border.
    const buckets = tf.where(tf.less(keys.positions, int(0)), tf.fill(ids.shape, settings.buckets, 'int32'), ids);
    const order = argsort(buckets);
    const marks = argsort(order);
    const [sorted, bucket, rank] = [takeAlong(buckets, order), ofQueries(buckets), ofQueries(marks)];
    const masked = layout !== 'unmasked';
    const start = masked ? lowerBound(sorted, bucket) : int(0);
    const size = Math.min(settings.chunkSize, length);
    const origin = layout === 'bucket' ? start : int(0);
    const chunk = tf.add(origin, tf.mul(tf.floorDiv(tf.sub(rank, origin), int(size)), int(size)));
    const from = tf.maximum(start, tf.sub(chunk, int(size)));
    if (endsAtQuery(settings)) return { order, marks, from, to: rank };
    const end = masked ? lowerBound(sorted, tf.add(bucket, int(1))) : int(length);
    return { order, marks, from, to: tf.minimum(end, tf.add(chunk, int(causal ? size : 2 * size))) };
  });
}

/** Rules as `attendIndexed` takes them, with queries and keys put in `order` if there is one. */
function packRules(rules: readonly Rule[], order?: tf.Tensor) {
  return indexing(() => {
    const [marks, from, to] = (['marks', 'from', 'to'] as const).map((part) => {
      const [rows] = rules[0][part].shape;
      const each = rules.map((rule) => (order ? takeAlong(rule[part], order) : rule[part]));
      return tf.reshape(tf.concat(each, 2), [rows, 1, rules.length, -1]);
    });
    return { keyMarks: marks, queryRanges: tf.reshape(pairs(from, to), [...from.shape, 2]) };
  });
}

/** Eq. 14. Falling back on a last part, not penalising the query's own key, keeps the log-sum-exps precise. */
function combine(parts: readonly Attended[], { own, positions }: Queries): tf.Tensor {
  const self = { out: own as tf.Tensor4D, lse: tf.fill<tf.Rank>(positions.shape, lastResort) as tf.Tensor3D };
  return mergeAttended([...parts, self]).out;
}

/** Runs `attendRound` on each round, with its rules: its own span is required, and the earlier ones are forbidden. */
function overRounds(
  rounds: readonly Round[],
  [queries, keys]: [Queries, SharedKeys],
  settings: LSHSettings,
  attendRound: (round: Round, rules: Rule[], settings: AttendSettings & { required: number }) => Attended,
): tf.Tensor {
  const { causal, window, scale, dropout, seed = 0 } = settings;
  const self = endsAtQuery(settings) ? [] : [selfRule(queries, keys)];
  const shared = { causal: causal && !endsAtQuery(settings), window, scale, dropout, required: 1 };
  const parts = rounds.map((round, i) =>
    tf.tidy(() => ({ ...attendRound(round, [round, ...rounds.slice(0, i), ...self], { ...shared, seed: seed + i }) })),
  );
  return combine(parts, queries);
}

/** The keys in one span at most. */
const spanLimit = ({ chunkSize, causal }: LSHSettings) => (causal ? 2 : 3) * chunkSize;

/** LSH attention over whole sequences, given each round's bucket ids. The queries are the keys, in the same order. */
export function attendSorted(queries: Queries, keys: SharedKeys, ids: readonly tf.Tensor[], settings: LSHSettings) {
  const [rows, , length] = queries.q.shape;
  const groups = Math.ceil(length / groupSize);
  return tf.tidy(() => {
    const [firsts, lasts] = [0, groupSize - 1].map((offset) => {
      const edge = (_: unknown, i: number) => Math.min(length - 1, (i % groups) * groupSize + offset);
      return tf.tensor(Int32Array.from({ length: rows * groups }, edge), [rows, 1, groups], 'int32');
    });
    const rounds = ids.map((buckets) => sortRound(buckets, keys, settings));
    return overRounds(rounds, [queries, keys], settings, ({ order, marks, from, to }, rules, common) => {
      // Spans only move forwards with rank, so one run from the first query's to the last one's covers a group.
      const runs = indexing(() => {
        const start = takeAlong(from, takeAlong(order, firsts));
        const end = takeAlong(to, takeAlong(order, lasts));
        return tf.reshape(pairs(start, tf.sub(end, start)), [rows, 1, groups, 1, 2]);
      });
      const [q, k, v, keyPositions] = [queries.q, keys.k, keys.v, keys.positions].map((x) => takeAlong(x, order));
      const queryPositions = tf.reshape(keyPositions, [rows, length]);
      const { out, lse } = attendIndexed(
        { q, k, v, queryPositions, keyPositions, runs, ...packRules(rules, order) },
        { ...common, groupSize, mostKeys: groupSize + spanLimit(settings) + settings.chunkSize },
      );
      return { out: takeAlong(out, marks) as tf.Tensor4D, lse: takeAlong(lse, marks) as tf.Tensor3D };
    });
  });
}

/** The inputs of `attendIndexed` for queries and keys that stay where they are. */
function inPlace({ q, positions }: Queries, { k, v, positions: keyPositions }: SharedKeys) {
  return { q, k, v, queryPositions: tf.reshape(positions, [q.shape[0], -1]), keyPositions };
}

/** The same for a few queries among many keys, as in decoding on a GPU. Only ids are sorted, and each query lists its keys. */
export function attendGathered(queries: Queries, keys: SharedKeys, ids: readonly tf.Tensor[], settings: LSHSettings) {
  const [rows, , count] = queries.q.shape;
  const width = Math.min(spanLimit(settings), lengthOf(keys.k));
  return tf.tidy(() => {
    const byPosition = argsort(keys.positions);
    const slots = takeAlong(byPosition, lowerBound(takeAlong(keys.positions, byPosition), queries.positions));
    const rounds = ids.map((buckets) => sortRound(buckets, keys, settings, (x) => takeAlong(x, slots)));
    return overRounds(rounds, [queries, keys], settings, ({ order, from, to }, rules, common) => {
      const runs = indexing(() => {
        const ranks = tf.add(tf.reshape(from, [-1, 1]), tf.range(0, width, 1, 'int32'));
        const inSpan = tf.where(tf.less(ranks, tf.reshape(to, [-1, 1])), ranks, tf.fill(ranks.shape, -1, 'int32'));
        const listed = takeAlong(order, tf.reshape(inSpan, [rows, 1, -1]));
        return tf.reshape(pairs(listed, tf.ones(listed.shape, 'int32')), [rows, 1, count, width, 2]);
      });
      const inputs = { ...inPlace(queries, keys), runs, ...packRules(rules) };
      return attendIndexed(inputs, { ...common, groupSize: 1, mostKeys: width });
    });
  });
}

/** Shared-QK attention without hashing: each query sees every key in reach but its own. */
export function attendOthers(queries: Queries, keys: SharedKeys, settings: AttendSettings): tf.Tensor {
  const [rows, , count] = queries.q.shape;
  const groups = Math.ceil(count / groupSize);
  return tf.tidy(() => {
    const everything = Int32Array.from({ length: 2 * rows * groups }, (_, i) => (i % 2) * lengthOf(keys.k));
    const runs = tf.tensor(everything, [rows, 1, groups, 1, 2], 'int32');
    const inputs = { ...inPlace(queries, keys), runs, ...packRules([selfRule(queries, keys)]) };
    return combine([attendIndexed(inputs, { ...settings, groupSize, required: 0 })], queries);
  });
}
