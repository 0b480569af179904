/** The Vertical-Slash head (appendix C.3): the estimate's heaviest columns, and its heaviest diagonals as whole tiles. */
import * as tf from '../../../kernels/tf';
import { argsort, counting, quotient, sumAlong, takeAlong, topK } from '../../../ops/selection';
import { isPositive } from '../sparse/aligned';
import { runsOf, runsOfBlocks } from '../sparse/blocks';
import { type Estimate, fitted } from './estimate';
import type { VerticalSlash } from './options';
import { asIndices, type Frame, isBelow, type Listing } from './sweep';

/** The mass of each column and of each diagonal. */
export function readVerticalSlash(estimate: Estimate, causal: boolean): tf.Tensor[] {
  return [estimate.columns(), estimate.diagonals(causal ? 0 : estimate.width)];
}

const asFloats = (x: tf.Tensor) => tf.cast(x, 'float32');

/** [batch, count]: the sinks and the heaviest other keys, in ascending order. */
function chosenColumns(mass: tf.Tensor, { keys, keyIds }: Frame, { sinks, columns }: VerticalSlash): tf.Tensor {
  const scores = tf.add(fitted(mass, keys), tf.mul(isBelow(keyIds, sinks), 2));
  const best = topK(scores, Math.min(keys, sinks + columns));
  return asFloats(takeAlong(best, argsort(best)));
}

/**
 * [batch, 2 · blocks]: 1 for each diagonal of tiles that a kept diagonal passes through. Entry `blocks - 1 + t` is for
 * the key block t blocks after its query block.
 */
function keptTiles(mass: tf.Tensor, lead: number, blocks: number, frame: Frame, pattern: VerticalSlash): tf.Tensor {
  const { keys, blockSize, causal } = frame;
  const [batch] = mass.shape;
  const apart = tf.abs(tf.sub(counting(batch, 2 * blocks), blocks - 1));
  const near = isBelow(apart, Math.ceil((pattern.window - 1) / blockSize) + 1);
  if (pattern.diagonals === 0) return near;
  const least = causal ? 0 : 1 - keys;
  const distances = tf.abs(tf.range(least, keys));
  const within = tf.slice(fitted(mass, lead + keys), [0, lead + least]);
  // Among diagonals without mass the nearest win, so that padding changes nothing.
  const handicap = tf.add(isBelow(distances, pattern.window), tf.mul(distances, 1e-30));
  const best = tf.add(asFloats(topK(tf.sub(within, handicap), Math.min(keys - least, pattern.diagonals))), least);
  const tiles = tf.sub(blocks - 1, quotient(tf.concat([best, tf.add(best, blockSize - 1)], 1), blockSize));
  return isPositive(tf.add(near, sumAlong(tf.fill(tiles.shape, 1), asIndices(tiles), 2 * blocks)));
}

/** One sweep. The columns are gathered in front of the keys, and a group skips those that lie in its tiles. */
export function listVerticalSlash(frame: Frame, pattern: VerticalSlash, masses: tf.Tensor[]): Listing {
  const { causal, keys, keyCounts, blockSize, groupSize, starts, places } = frame;
  const [batch, groups] = starts.shape;
  const blocks = Math.ceil(keys / blockSize);
  const columns = chosenColumns(masses[0], frame, pattern);
  const width = columns.size / batch;
  const tiles = keptTiles(masses[1], (masses[1].size - masses[0].size) / batch, blocks, frame, pattern);

  const candidates = causal ? fitted(tiles, blocks) : tiles;
  const near = (causal ? 1 : 2) * Math.ceil((pattern.window - 1) / blockSize) + 1;
  const most = Math.min(candidates.size / batch, near + 2 * pattern.diagonals);
  const listed = topK(candidates, most);
  const begins = tf.add(starts, tf.expandDims(tf.mul(tf.sub(asFloats(listed), blocks - 1), blockSize), 1));
  const room = tf.minimum(tf.relu(tf.sub(tf.expandDims(keyCounts, 2), begins)), blockSize);
  const lengths = tf.mul(tf.mul(room, isBelow(-1, begins)), tf.expandDims(takeAlong(candidates, listed), 1));

  const open = tf.mul(tf.sub(1, tiles), causal ? isBelow(tf.range(0, 2 * blocks), blocks) : 1);
  const apart = tf.sub(tf.expandDims(tf.add(quotient(columns, blockSize), blocks - 1), 1), quotient(starts, blockSize));
  const uncovered = tf.reshape(takeAlong(open, asIndices(tf.reshape(apart, [batch, -1]))), [batch, 1, groups, width]);

  const keyIds = tf.concat([columns, frame.keyIds], 1);
  const lists = [runsOfBlocks(uncovered, 1), runsOf(tf.add(tf.relu(begins), width), lengths)];
  const joined = tf.concat(
    lists.map((list) => tf.reshape(list, [batch * groups, -1])),
    1,
  );
  const runs = tf.reshape(joined, [batch, groups, -1, 2]);
  const mostKeys = Math.min(keys, width + most * blockSize);

  const counts = () => {
    const real = tf.reshape(isBelow(columns, keyCounts), [batch, 1, 1, width]);
    const seen = tf.add(tf.reshape(tf.sum(tf.mul(uncovered, real), 3), starts.shape), tf.sum(lengths, 2, true));
    const end = tf.minimum(tf.add(starts, blockSize), tf.expandDims(keyCounts, 2));
    const grouped = tf.reshape(places, [batch, groups, groupSize]);
    const later = causal ? tf.sub(end, tf.add(grouped, 1)) : tf.fill(grouped.shape, 0);
    return tf.reshape(tf.sub(seen, later), places.shape);
  };
  return { sweeps: [{ places, keyIds, runs, groupSize, mostKeys }], counts };
}
