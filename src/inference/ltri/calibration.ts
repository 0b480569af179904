/** What Ltri-LLM fits to a model: retrieval heads (§3.5), θ and φ (appendix B), and λ (§3.3.2). */

import type { Random } from '../../data/random';
import { topIndices } from '../../data/top';
import * as tf from '../../kernels/tf';
import type { Heads } from '../../layers/pass';
import { logitsOf, type TokenNetwork } from '../../models/language';
import { attend } from '../../ops/attention';
import { readAndDispose } from '../../ops/read';
import { anglesOf, rotate } from '../../ops/rotary';
import type { RetrievalHead } from '../copying';
import { scoresOf, summedMap, tokensOf } from './maps';
import type { LtriSettings } from './options';
import { lengthOf, type Span, sharedLength, Triangles, wantedVectors } from './spans';

/** A prompt whose answer is a copy of its tokens from `start` on. */
export interface Needle {
  prompt: readonly number[];
  answer: readonly number[];
  start: number;
}

/** A block's map, and the part of the needle that is in the block, if any. */
export interface Sample {
  triangles: Triangles;
  evidence?: Span;
}

export interface Observation {
  /** Whether greedy decoding gives the answer. */
  solved: boolean;
  /** By layer and head: the share of the answer's tokens for which the head attends most to their source. */
  copied: number[][];
  /** By layer, the prompt's whole blocks. */
  samples: Sample[][];
}

/** One dense pass over a prompt and its answer. */
export async function observe(
  network: TokenNetwork,
  { prompt, answer, start }: Needle,
  { sinks, blockSize }: LtriSettings,
): Promise<Observation> {
  const { body } = network;
  const tokens = [...prompt, ...answer.slice(0, -1)];
  const asked = prompt.length - 1;
  const blocks: number[] = [];
  for (let at = sinks; at + blockSize <= prompt.length; at += blockSize) blocks.push(at);

  const kept: tf.Tensor[] = [];
  const look = (heads: Heads): tf.Tensor4D => {
    const angles = body.frequencies && anglesOf(tf.expandDims(tf.range(0, tokens.length)), body.frequencies);
    const [q, k] = [heads.q, heads.k].map((part) => (angles ? rotate(part, angles) : part));
    const { out, lse } = attend({ q, k, v: heads.v }, { causal: true });
    const maps = blocks.map((at) =>
      summedMap(tokensOf(q, at, blockSize), tokensOf(k, at, blockSize), tf.slice(lse, [0, 0, at], [1, -1, blockSize])),
    );
    kept.push(tf.keep(scoresOf(tokensOf(q, asked, answer.length), k)), ...maps.map(tf.keep));
    return out;
  };
  const [logits, ...seen] = await Promise.all(
    tf
      .tidy(() => {
        const { hidden } = body.forward([tokens], { hooks: { attend: (_, heads) => look(heads) } });
        return [logitsOf(network.predict(tf.slice(hidden, asked))), ...kept];
      })
      .map(readAndDispose),
  );

  const best = (values: Float32Array, from: number, count: number) =>
    topIndices(values.subarray(from, from + count), 1)[0];
  const size = body.vocabularySize;
  const layers = body.blocks.map((_, i) => seen.slice(i * (blocks.length + 1), (i + 1) * (blocks.length + 1)));
  return {
    solved: answer.every((token, i) => best(logits, i * size, size) === token),
    copied: layers.map(([scores]) =>
      Array.from({ length: body.config.heads }, (_, head) => {
        const top = (i: number) => best(scores, (head * answer.length + i) * tokens.length, prompt.length + i);
        return answer.filter((_, i) => top(i) === start + i).length / answer.length;
      }),
    ),
    samples: layers.map(([, ...maps]) =>
      blocks.map((at, i) => {
        const [first, last] = [Math.max(0, start - at), Math.min(blockSize, start + answer.length - at) - 1];
        const evidence = first <= last ? { first, last, ratio: 1 } : undefined;
        return { triangles: new Triangles(maps[i], blockSize), evidence };
      }),
    ),
  };
}

/** The best head of each layer, if it scores above 0.1. */
export function retrievalHeadsOf(scores: readonly number[][]): RetrievalHead[] {
  return scores
    .map((heads, layer) => ({ layer, head: heads.indexOf(Math.max(...heads)), score: Math.max(...heads) }))
    .filter(({ score }) => score > 0.1);
}

export interface Thresholds {
  quantile: number;
  overlap: number;
}

export function spansOf({ triangles }: Sample, { quantile, overlap }: Thresholds, settings: LtriSettings): Span[] {
  return triangles.spans(triangles.quantile(quantile), overlap, settings.spans, settings.spanNeighbours);
}

/** A random search, which starts from `given`, for the best mean F1 between the evidence and its closest span. */
export function searchThresholds(
  samples: readonly Sample[],
  given: Thresholds,
  settings: LtriSettings,
  { steps, random }: { steps: number; random: Random },
): Thresholds & { f1: number } {
  const attempt = (thresholds: Thresholds) => {
    const scores = samples.flatMap((sample) => {
      const { evidence } = sample;
      if (!evidence) return [];
      const f1 = (span: Span) => (2 * sharedLength(span, evidence)) / (lengthOf(span) + lengthOf(evidence));
      return Math.max(...spansOf(sample, thresholds, settings).map(f1));
    });
    return { ...thresholds, f1: scores.reduce((a, b) => a + b) / scores.length };
  };
  const draw = (low: number) => low + (0.95 - low) * random.uniform();
  let best = attempt(given);
  for (let step = 0; step < steps; step++) {
    const found = attempt({ quantile: draw(0.0001), overlap: draw(0.01) });
    if (found.f1 > best.f1) best = found;
  }
  return best;
}

/** The paper's largest. Spans with no neighbours keep every vector whatever λ is, so not every ratio can be met. */
const largestLambda = 20;

/** The smallest λ, in steps of 0.1, for which Eq. 7 expects these spans to keep at most `vectors`. */
export function smallestLambda(spans: readonly Span[], vectors: number): number {
  for (let tenths = 0; tenths < 10 * largestLambda; tenths++)
    if (spans.reduce((sum, span) => sum + wantedVectors(span, tenths / 10), 0) <= vectors) return tenths / 10;
  return largestLambda;
}
