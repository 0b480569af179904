/** The scores of a recommender's network, in pieces that are short enough for a server's event loop. */
import type { Details } from '../../data/interactions/details';
import * as tf from '../../kernels/tf';
import { type SequentialRecommender, scoreBlock } from '../../models/sequential-recommender';
import { linear } from '../../ops/feed-forward';
import { readAndDispose } from '../../ops/read';
import { gatherRows } from '../../ops/rows';
import { pace } from '../../training/pace';
import type { Scorer, Scores } from '../../training/scorer';

const tokensInPiece = 4096;

/** Histories, with what a network that reads times or types needs besides. */
export interface Request {
  histories: readonly Int32Array[];
  details?: readonly Details[];
  baskets?: boolean;
}

/** Where each piece begins. */
function startsOf({ body }: SequentialRecommender, histories: readonly Int32Array[]): number[] {
  const starts: number[] = [];
  let tokens = Infinity;
  for (const [i, history] of histories.entries()) {
    if (tokens >= tokensInPiece) {
      starts.push(i);
      tokens = 0;
    }
    tokens += Math.min(history.length, body.config.maxLength);
  }
  return starts;
}

/** `network.factors`, with pauses. The caller disposes both. */
export async function factorsOf(network: SequentialRecommender, { histories, details, baskets }: Request) {
  const parts: ReturnType<SequentialRecommender['factors']>[] = [];
  try {
    const starts = startsOf(network, histories);
    for (const [i, start] of starts.entries()) {
      if (i > 0) await pace();
      parts.push(network.factors(histories.slice(start, starts[i + 1]), details?.slice(start, starts[i + 1]), baskets));
    }
    return { states: tf.concat(parts.map(({ states }) => states)), vectors: tf.clone(parts[0].vectors) };
  } finally {
    tf.dispose(parts);
  }
}

export async function nextItemScores(network: SequentialRecommender, request: Request): Promise<Scores> {
  const factors = await factorsOf(network, request);
  return {
    block: (start, count) => scoreBlock(factors.states, factors.vectors, start, count),
    factored: { ...factors, shared: [], own: [] },
    dispose: () => tf.dispose(factors),
  };
}

/** Scores each item by its cosine with `item`, for one history whose contents do not matter. */
export function byCosine(network: SequentialRecommender, item: number): Scorer {
  return {
    itemCount: network.itemCount,
    open() {
      const held = tf.tidy(() => {
        const vectors = network.vectorTable();
        const inverses = tf.clone(network.inverseNorms(vectors));
        return {
          vectors,
          inverses,
          unit: tf.mul(gatherRows(vectors, Int32Array.of(item)), tf.slice(inverses, item, 1)),
        };
      });
      const cosines = (start: number, count: number) =>
        tf.mul(linear(held.unit, tf.slice(held.vectors, start, count)), tf.slice(held.inverses, start, count));
      return {
        block: (start, count) => readAndDispose(tf.tidy(() => cosines(start, count))),
        dispose: () => tf.dispose(held),
      };
    },
  };
}
