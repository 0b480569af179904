/** Generated frames and text, with three heads whose patterns are known. */
import * as tf from '@tensorflow/tfjs';
import { Random } from '../../src/data/random';
import type { Tokens } from '../../src/layers/attention/mminference/boundaries';

const [text, video] = [0, 1];
const dim = 32;

/** In the order of the heads: the boundary type that each was built to need. */
export const plantedBoundaries = ['none', 'q', '2d'] as const;

/** One to eight frames at a time, with text of irregular length between them that makes up about a quarter. */
function modalitiesOf(length: number, frameSize: number, random: Random): Int32Array {
  const ids = new Int32Array(length).fill(text);
  for (let at = 0; at < length; at += 1 + random.below(3 * frameSize)) {
    const end = at + frameSize * (1 + random.below(8));
    ids.fill(video, at, end);
    at = end;
  }
  return ids;
}

/**
 * A query and a key attract each other if they carry the same tag, a random direction. Tags are given as follows.
 * - No boundary: all queries look at the keys in every `frameSize`-th position, from a phase of the sample's own.
 * - Q-boundary: the queries of each modality look at scattered keys of their own.
 * - 2D-boundary: a patch looks at the same patch of earlier frames, and text at a few scattered words.
 */
export function plantedHeads(length: number, frameSize: number, seed: number): Tokens {
  const random = new Random(seed);
  const modalities = modalitiesOf(length, frameSize, random);
  const counts = [0, 0];
  const ranks = modalities.map((modality) => counts[modality]++);
  const phase = random.below(frameSize);
  const rare = (tag: number, share: number) => (random.uniform() < share ? tag : -1);
  const patchOr = (i: number, tag: number) => (modalities[i] === video ? 1 + (ranks[i] % frameSize) : tag);
  const tagsOf = (...heads: ((i: number) => number)[]) =>
    heads.flatMap((tagOf) => Array.from({ length }, (_, i) => tagOf(i) + 1));
  const queryTags = tagsOf(
    () => 0,
    (i) => modalities[i],
    (i) => patchOr(i, 0),
  );
  const keyTags = tagsOf(
    (i) => (i % frameSize === phase ? 0 : -1),
    () => rare(random.below(2), 0.08),
    (i) => patchOr(i, rare(0, 0.08)),
  );
  const normal = (shape: number[], std: number) => tf.randomNormal(shape, 0, std, 'float32', 1 + random.below(2 ** 30));
  const shape = [1, plantedBoundaries.length, length, dim];
  const heads = tf.tidy(() => {
    const directions = normal([frameSize + 1, dim], 1);
    // Equal tags score 10, which outweighs the noise of a few thousand other keys.
    const tags = tf.mul(tf.div(directions, tf.norm(directions, 2, 1, true)), Math.sqrt(10 * Math.sqrt(dim)));
    const table = tf.concat([tf.zeros([1, dim]), tags]);
    const tagged = (ids: number[]) => tf.add(tf.reshape(tf.gather(table, ids), shape), normal(shape, 0.3));
    return { q: tagged(queryTags), k: tagged(keyTags), v: normal(shape, 1), lengths: tf.tensor1d([length]) };
  });
  return { ...heads, modalities: [modalities] };
}
