/**
 * How a sparse type that was chosen by name alone reads a prompt in order to generate. The whole prompt is given, so
 * the method takes its paper's form, with sizes that follow the length. The last queries, which hold the question, see
 * everything, and so does every later token.
 */
import * as tf from '../../../kernels/tf';
import { attend } from '../../../ops/attention';
import { Layout } from '../../layout';
import type { Keys, Pass } from '../../pass';
import type { Mechanism } from '../multi-head';
import type { Host } from '../types';
import { resized } from './aligned';
import { modalitiesOf } from './decode';
import { reportPairs } from './density';

/** Below this many tokens, attention is too small a part of the work for selection to pay. */
export const shortestSparse = 2048;
export const denseQueries = 64;

/** A method's mechanism for one whole prompt of this many tokens. */
export type ForPrompt = (length: number) => Mechanism;

/** A multiple of the kernel's tile that cuts a prompt into at most `most` blocks, which keeps selection's memory linear. */
export const blockSizeFor = (length: number, most: number) => 64 * Math.ceil(length / most / 64);

const triangle = (n: number) => (n * (n + 1)) / 2;

/** One sequence's outputs, [1, heads, length, headDim], and the pairs that they took, [1]. */
function readOne(
  [q, k, v]: tf.Tensor4D[],
  forPrompt: ForPrompt,
  modalities: Int32Array,
  counted: boolean,
): tf.Tensor[] {
  const length = modalities.length;
  const exact = length < shortestSparse ? length : denseQueries;
  const tail = attend({ q: tf.slice(q, [0, 0, length - exact]), k, v }, { causal: true }).out;
  const pairs: tf.Tensor[] = [tf.tensor1d([triangle(length) - triangle(length - exact)])];
  if (exact === length) return [tail, pairs[0]];
  const layout = Layout.packed([length]);
  const hooks = counted ? { pairs: (_: number, kept: tf.Tensor) => void pairs.push(tf.keep(tf.clone(kept))) } : {};
  const keys = { k, v, positions: tf.reshape<tf.Rank.R3>(layout.positions, [1, 1, length]) };
  const sparse = forPrompt(length)(q, keys, { layout, modalities, hooks });
  const total = tf.sum(tf.concat(pairs), 0, true);
  tf.dispose(pairs);
  return [tf.concat([resized(sparse, length - exact), tail], 2), total];
}

/** Each sequence is read apart, so that its sizes do not depend on its neighbours. */
export function readPrompts(host: Host, forPrompt: ForPrompt, q: tf.Tensor4D, { k, v }: Keys, pass: Pass): tf.Tensor4D {
  const [batch, heads, length, dim] = q.shape;
  const results = modalitiesOf(pass).map((modalities, i) =>
    tf.tidy(() => {
      if (modalities.length === 0) return [tf.fill([1, heads, length, dim], 0), tf.fill([1], 0)];
      const own = [q, k, v].map((x) => (batch === 1 ? x : tf.slice(x, [i, 0, 0], [1, -1, modalities.length])));
      const [out, pairs] = readOne(own, forPrompt, modalities, Boolean(pass.hooks?.pairs));
      return [resized(out, length), pairs];
    }),
  );
  reportPairs(host, pass, () => tf.concat(results.map(([, pairs]) => pairs)));
  return tf.concat(results.map(([out]) => out)) as tf.Tensor4D;
}
