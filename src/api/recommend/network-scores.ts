/** The scores of a recommender's network, in pieces that are short enough for a server's event loop. */
import * as tf from '../../kernels/tf';
import { type SequentialRecommender, scoreBlock } from '../../models/sequential-recommender';
import { linear } from '../../ops/feed-forward';
import { readAndDispose } from '../../ops/read';
import { gatherDot, gatherRows } from '../../ops/rows';
import { pace } from '../../training/pace';
import type { Scorer, Scores } from '../../training/scorer';

const tokensInPiece = 4096;

function piecesOf({ body }: SequentialRecommender, histories: readonly Int32Array[]): (readonly Int32Array[])[] {
  const pieces: Int32Array[][] = [];
  let tokens = Infinity;
  for (const history of histories) {
    if (tokens >= tokensInPiece) {
      pieces.push([]);
      tokens = 0;
    }
    pieces[pieces.length - 1].push(history);
    tokens += Math.min(history.length, body.config.maxLength);
  }
  return pieces;
}

/** `network.factors`, with pauses. The caller disposes both. */
export async function factorsOf(network: SequentialRecommender, histories: readonly Int32Array[]) {
  const parts: ReturnType<SequentialRecommender['factors']>[] = [];
  try {
    for (const piece of piecesOf(network, histories)) {
      if (parts.length > 0) await pace();
      parts.push(network.factors(piece));
    }
    return { states: tf.concat(parts.map(({ states }) => states)), vectors: tf.clone(parts[0].vectors) };
  } finally {
    tf.dispose(parts);
  }
}

export async function nextItemScores(
  network: SequentialRecommender,
  histories: readonly Int32Array[],
): Promise<Scores> {
  const factors = await factorsOf(network, histories);
  return {
    block: (start, count) => scoreBlock(factors.states, factors.vectors, start, count),
    dispose: () => tf.dispose(factors),
  };
}

/** Scores each item by its cosine with `item`, for one history whose contents do not matter. */
export function byCosine(network: SequentialRecommender, item: number): Scorer {
  const squares = (rows: tf.Tensor) => {
    const own = new Int32Array(rows.shape[0]).map((_, row) => row);
    return tf.add(tf.reshape(gatherDot(rows, rows, tf.tensor2d(own, [own.length, 1], 'int32')), [-1]), 1e-20);
  };
  return {
    itemCount: network.itemCount,
    open() {
      const held = tf.tidy(() => {
        const vectors = network.vectorTable();
        const row = gatherRows(vectors, Int32Array.of(item));
        return { vectors, unit: tf.mul(row, tf.rsqrt(squares(row))) };
      });
      return {
        async block(start, count) {
          const both = await readAndDispose(
            tf.tidy(() => {
              const rows = tf.slice(held.vectors, start, count);
              return tf.concat([tf.reshape(linear(held.unit, rows), [-1]), squares(rows)]);
            }),
          );
          for (let i = 0; i < count; i++) both[i] /= Math.sqrt(both[count + i]);
          return both.subarray(0, count);
        },
        dispose: () => tf.dispose(held),
      };
    },
  };
}
