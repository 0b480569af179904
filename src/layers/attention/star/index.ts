/**
 * Star Attention in one pass ("Star Attention: Efficient LLM Inference over Long Sequences", 2024).
 *
 * A sequence is a context, cut into blocks, and then a query. A context token sees its own block and the anchor, which
 * is the start of the first block. A query token sees everything. For blocks of b and an anchor of a, the context takes
 * time that grows as length · (a + b). The anchor's states are the same on all of the paper's hosts, so this equals its
 * two phases (src/inference/star/index.ts), and it can be trained.
 *
 * The paper is causal. In our bidirectional form the context does not see the query, and the anchor sees only itself,
 * so that blocks can still be encoded apart.
 */

import type { Random } from '../../../data/random';
import * as tf from '../../../kernels/tf';
import { quotient } from '../../../ops/selection';
import { sparseAttention } from '../sparse';
import { type Aligned, isPositive } from '../sparse/aligned';
import { runsOf } from '../sparse/blocks';
import type { Selection, Selector } from '../sparse/selector';
import { defineAttention } from '../types';
import { type StarSettings, starEntries, starForPrompt, starSettings } from './options';

/** The native kernel's tile of queries. */
const largestGroup = 64;

/** The option, if any, that makes the pattern depend on how many tokens follow. */
const lengthOption = (settings: StarSettings) =>
  (['blocks', 'queryLength'] as const).find((name) => settings[name] !== undefined);

/** [batch, 1]: where each sequence's query begins, L. */
function boundaries(lengths: tf.Tensor, settings: StarSettings, random?: Random): tf.Tensor {
  const { contextLength, queryLength = 0 } = settings;
  const length = tf.expandDims(lengths, 1);
  if (random) {
    const draws = Float32Array.from({ length: length.size }, () => random.uniform());
    return tf.floor(tf.mul(tf.add(length, 1), tf.tensor2d(draws, [length.size, 1])));
  }
  return contextLength === undefined ? tf.relu(tf.sub(length, queryLength)) : tf.fill(length.shape, contextLength);
}

/** Each [batch, slots]: a token sees the keys below `anchor`, and those in [from, to). */
function reach(slots: number, boundary: tf.Tensor | undefined, settings: StarSettings, batch: number) {
  const { blockSize, blocks = 1, anchorSize } = settings;
  const end = boundary ?? tf.fill([batch, 1], slots);
  const size = blockSize ? tf.fill(end.shape, blockSize) : tf.maximum(quotient(tf.add(end, blocks - 1), blocks), 1);
  const anchor = tf.minimum(size, anchorSize ?? slots);
  const slot = tf.range(0, slots);
  const inContext = isPositive(tf.sub(end, slot));
  const start = tf.mul(quotient(slot, size), size);
  const inAnchor = isPositive(tf.sub(anchor, slot));
  const stop = tf.minimum(tf.sub(tf.add(start, size), tf.mul(inAnchor, tf.sub(size, anchor))), end);
  const from = tf.mul(start, inContext);
  return { anchor: tf.minimum(anchor, from), from, to: tf.add(tf.mul(tf.sub(stop, slots), inContext), slots) };
}

/** For groups whose tokens differ: rules that hide the gap before each token's block and, unless causal, all after it. */
function gapRules({ q, k }: Aligned, { anchor, from, to }: ReturnType<typeof reach>, causal: boolean) {
  const [[batch, heads, slots], [, keyHeads]] = [q.shape, k.shape];
  const gaps = [runsOf(anchor, from), ...(causal ? [] : [runsOf(to, tf.scalar(slots))])];
  const rows = gaps.map((gap) => tf.reshape(gap, [batch, 1, -1]));
  const marks = tf.tile(tf.expandDims(tf.range(0, slots, 1, 'int32'), 0), [batch * keyHeads * gaps.length, 1]);
  return {
    keyMarks: tf.reshape(marks, [batch, keyHeads, gaps.length, slots]),
    queryRanges: tf.reshape(tf.tile(tf.concat(rows, 2), [1, heads, 1]), [batch, heads, gaps.length, slots, 2]),
    required: 0,
  };
}

function starSelector(settings: StarSettings, causal: boolean): Selector {
  const { blockSize, anchorSize = blockSize ?? 0, contextLength } = settings;
  const groupSize = Math.min(blockSize ?? largestGroup, largestGroup);
  const lookahead = lengthOption(settings) !== undefined;

  function select(tokens: Aligned, random?: Random): Selection {
    const [batch, , slots] = tokens.q.shape;
    const fixed = !lookahead && !random;
    const boundary = fixed && contextLength === undefined ? undefined : boundaries(tokens.lengths, settings, random);
    const seen = reach(slots, boundary, settings, batch);
    const { anchor, from, to } = seen;

    // A group lists every key that one of its tokens sees.
    const most = (x: tf.Tensor) => tf.reshape(tf.max(tf.reshape(x, [-1, groupSize]), 1), [batch, 1, -1, 1]);
    const first = tf.sub(0, most(tf.sub(0, from)));
    const last = causal ? tf.expandDims(tf.range(groupSize, slots + 1, groupSize), 1) : most(to);
    const runs = runsOf(
      tf.concat([tf.fill(first.shape, 0), first], 3),
      tf.concat([tf.minimum(most(anchor), first), tf.sub(last, first)], 3),
    );
    if (!blockSize || !fixed) return { runs, ...gapRules(tokens, seen, causal) };
    const wholeGroups = blockSize % groupSize === 0 && (contextLength ?? 0) % groupSize === 0;
    const mostKeys = boundary ? undefined : anchorSize + (wholeGroups ? 1 : 2) * blockSize;
    const alike = wholeGroups && (causal || anchorSize % groupSize === 0);
    return { runs, mostKeys, ...(!alike && gapRules(tokens, seen, causal)) };
  }
  return {
    groupSize,
    lookahead,
    select: (tokens, { random }) => select(tokens, settings.sampleBoundary ? random : undefined),
  };
}

export const star = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: starEntries,
  prefills: true,
  leak(options) {
    const option = options.sampleBoundary ? undefined : lengthOption(starSettings(options));
    return option && `${options[option] === undefined ? 'preset' : option} (and no sampleBoundary)`;
  },
  create: (parameters, host, options) =>
    sparseAttention(parameters, host, starSelector(starSettings(options), host.causal), (length) =>
      starSelector(starForPrompt(length), true),
    ),
});
