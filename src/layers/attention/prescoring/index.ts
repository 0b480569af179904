/**
 * Pre-scored HyperAttention (Li et al., "Efficient Attention via Pre-Scoring: Prioritizing Informative Keys in
 * Transformers", 2025), built on HyperAttention (Han et al., 2023).
 *
 * Keys are scored by clustering or leverage, and the best are kept (scores.ts). Those are sorted by an angular hash and
 * cut into blocks. A query attends to one block, and to a weighted sample that stands for the other kept keys
 * (hyper.ts). Nothing is learned, and the choices have no gradient. Time grows as length · (blockSize + samples +
 * clusters · iterations). The causal form (rectangles.ts) pays half of that for each doubling of `exactLength`.
 *
 * Departures from the paper and its code:
 * - A causal query finds its block by its own hash. In the paper, later queries move earlier ones between blocks.
 * - Causal segments end at `exactLength` times powers of two, not at halves of the whole length.
 * - Centres belong to one example, head and segment. The code pools them, and reuses them between calls.
 * - Keys are kept by their share of their cluster's distance, as in the code. Algorithm 1 keeps the nearest.
 * - Buckets are in true Gray-code order, and padding takes no part in anything.
 */

import { deriveSeed } from '../../../data/random';
import { withoutGradient } from '../../../kernels/autodiff';
import { FlatIndices } from '../../../kernels/definitions/selection';
import { isRecording } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { positionsOfMask } from '../../../ops/attention';
import { argsort, countBelow, counting, takeAlong } from '../../../ops/selection';
import { sequenceStates, slotsOf } from '../../by-sequence';
import type { Packing } from '../../layout';
import type { Cache, Keys, Pass } from '../../pass';
import { denseMechanism } from '../dense';
import { type Mechanism, MultiHead } from '../multi-head';
import { resized } from '../sparse/aligned';
import { defineAttention, type Host } from '../types';
import { KeyLists } from './cache';
import { AngularHash } from './hyper';
import { below, either, float, int, present } from './indices';
import { prescoringEntries, prescoringSettings, type Settings } from './options';
import { attendPlans } from './plan';
import { planBidirectional, planCausal } from './rectangles';
import { mostTabledHashes, Shortlist } from './shortlist';

/** From [batch, 1 or heads, n] or [batch, n] to [batch · heads, n]. */
function perHead(x: tf.Tensor, heads: number): tf.Tensor {
  const n = x.shape[x.rank - 1];
  const byExample = tf.reshape(x, [x.shape[0], -1]);
  return tf.reshape(tf.tile(byExample, [1, (x.shape[0] * heads * n) / x.size]), [-1, n]);
}

/** int32 [batch · heads, end]: the row of the flat table that holds each position, or -1 if none does. */
function idsByPosition(positions: tf.Tensor, heads: number, end: number): tf.Tensor {
  const slots = positions.shape[positions.rank - 1];
  const held = float(tf.reshape(positions, [-1, slots]));
  const [order, wanted] = [argsort(held), counting(held.shape[0], end)];
  const sorted = takeAlong(held, order);
  const place = countBelow(sorted, wanted);
  const found = int(either(below(place, countBelow(sorted, tf.add(wanted, 1))), place, -1));
  const ids = perHead(tf.reshape(takeAlong(order, found), [positions.shape[0], -1, end]), heads);
  return FlatIndices.run({ ids }, { n: slots });
}

/** The same where positions [batch, length] count the real tokens from 0, which needs no search. */
function idsInOrder(positions: tf.Tensor, heads: number, end: number): tf.Tensor {
  const [batch, length] = positions.shape;
  const real = present(positions);
  const order = tf.slice(argsort(tf.sub(1, real)), [0, 0], [batch, end]);
  const ids = perHead(int(either(takeAlong(real, order), float(order), -1)), heads);
  return FlatIndices.run({ ids }, { n: length });
}

/** Segments and random choices count real tokens only, so padding changes neither. */
const offsetsOf = ({ layout }: Pass) => withoutGradient(() => positionsOfMask(present(layout.positions)));

/** Beyond this many new tokens, queries do better to share their blocks in groups. */
const mostStepTokens = 16;

/** Some examples of a batch, whose queries all start at one position. */
interface Part {
  q: tf.Tensor;
  /** int32 [batch, length]: each query's position less `first`, or -1 */
  offsets: tf.Tensor;
  first: number;
  /** A bound on the real queries of each example. */
  count: number;
  keyIds: tf.Tensor;
  lists?: KeyLists;
}

export function prescoringMechanism(host: Host, settings: Settings, seed: number): Mechanism {
  const { heads, keyHeads, headDim, causal } = host;
  const hash = new AngularHash(headDim, settings.hashBits, deriveSeed(seed, 'hash'));
  const exactUpTo = causal ? settings.exactLength : Math.min(settings.topKeys, settings.blockSize);
  const dense = denseMechanism(host);
  const flat = (x: tf.Tensor) => tf.reshape(x, [-1, headDim]);

  function attendPart({ q, offsets, first, count, keyIds, lists }: Part, keys: Keys, { random, window }: Pass) {
    const [batch] = q.shape;
    const [rows, sharing] = [batch * keyHeads, heads / keyHeads];
    // Larger groups suit the kernel, but leave more spare places after each block's queries.
    const groupSize = Math.min(64, count, Math.max(16, settings.blockSize), causal ? settings.exactLength : count);
    const { plans, ...positions } = withoutGradient(() =>
      tf.tidy(() => ({
        plans: (causal ? planCausal : planBidirectional)({
          batch,
          keyHeads,
          sharing,
          first,
          end: first + count,
          queryIds: tf.reshape(idsInOrder(offsets, heads, count), [rows, -1]),
          keyIds,
          queryBuckets: hash.of(q),
          k: flat(keys.k),
          hash,
          // A few new queries have no ranks to speak of, so decoding goes by hash once the prompt is read.
          settings: first > 0 ? { ...settings, matching: 'hash' } : settings,
          seed: random?.bits() ?? seed,
          groupSize,
          lists,
        }),
        queryPositions: perHead(int(tf.add(float(offsets), first)), heads),
        keyPositions: perHead(keys.positions, keyHeads),
      })),
    );
    const out = attendPlans({ q: flat(q), k: flat(keys.k), v: flat(keys.v), ...positions }, plans, rows, {
      causal,
      groupSize,
      window: Number.isFinite(window) ? window : undefined,
      ...(random && { dropout: host.dropout, seed: random.bits() }),
    });
    return tf.reshape<tf.Rank.R4>(out, q.shape as tf.ShapeMap['R4']);
  }

  /** Whether these new tokens can go by a shortlist. A hook that acts is a policy's, which may drop keys that it holds. */
  function isStep(first: number, count: number, { hooks, random }: Pass): boolean {
    const within = (first % exactUpTo) + count <= exactUpTo;
    const plain = !(random || isRecording() || hooks?.linear || hooks?.attend);
    return plain && within && first > 0 && count <= mostStepTokens && hash.buckets <= mostTabledHashes;
  }

  function decode(q: tf.Tensor4D, keys: Keys, pass: Pass, cache: Cache, packing: Packing): tf.Tensor4D | undefined {
    const { batch, length } = pass.layout;
    const spans = Array.from({ length: batch }, (_, i) => ({
      first: packing.positions[i * length],
      count: packing.offsets[i + 1] - packing.offsets[i],
    }));
    const end = Math.max(...spans.map(({ first, count }) => first + count));
    if (end <= exactUpTo) return undefined;
    const sequences = sequenceStates(cache, host.layer, batch, () => new KeyLists());
    let allKeys: tf.Tensor | undefined;
    const outputs = spans.map(({ first, count }, i) => {
      if (count === 0) return tf.fill<tf.Rank.R4>([1, heads, length, headDim], 0);
      const lists = sequences[i];
      lists.advance(first, count);
      const keyIds = () => {
        allKeys ??= withoutGradient(() => idsByPosition(keys.positions, keyHeads, end));
        return tf.slice(allKeys, [i * keyHeads, 0], [keyHeads, first + count]);
      };
      if (!isStep(first, count, pass)) {
        lists.dropShortlist();
        const offsets = tf.slice(offsetsOf(pass), i, 1);
        return attendPart({ q: tf.slice(q, i, 1), offsets, first, count, keyIds: keyIds(), lists }, keys, pass);
      }
      const shortlist = lists.shortlist(first - (first % exactUpTo), () => {
        const place = { batch: 1, keyHeads, first, end: first + count, keyIds: keyIds(), k: flat(keys.k) };
        return Shortlist.of({ ...place, hash, settings, seed, lists }, flat(keys.v), perHead(keys.positions, keyHeads));
      });
      const [k, v] = [keys.k, keys.v].map((store) => slotsOf(store, i, (keys.used ?? length) - length, count));
      return resized(shortlist.attend({ q: slotsOf(q, i, 0, count), k, v }, first, hash, pass.window), length);
    });
    return batch === 1 ? outputs[0] : tf.concat(outputs);
  }

  const mechanism: Mechanism = (q, keys, pass) => {
    const { batch, length, packing } = pass.layout;
    const exact = () => dense(q, keys, { ...pass, hooks: undefined });
    if (pass.cache && packing) return decode(q, keys, pass, pass.cache, packing) ?? exact();
    if (length <= exactUpTo) return exact();
    const offsets = offsetsOf(pass);
    const keyIds = withoutGradient(() => idsInOrder(offsets, keyHeads, length));
    const own = { ...keys, positions: tf.reshape<tf.Rank.R3>(offsets, [batch, 1, length]) };
    return attendPart({ q, offsets, first: 0, count: length, keyIds }, own, pass);
  };
  return (q, keys, pass) => tf.tidy(() => mechanism(q, keys, pass));
}

export const prescoring = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: prescoringEntries,
  long: { scoring: 'leverage', subsetOnly: true, topKeys: 512, exactLength: 512 },
  leak: ({ matching }) => (matching === 'rank' ? "matching: 'rank'" : undefined),
  create: (parameters, host, options) =>
    new MultiHead(parameters, host, prescoringMechanism(host, prescoringSettings(options, host), parameters.seed)),
});
