/**
 * Finds the heads that copy from the context, with one short pass and no data. The heads that retrieve a fact are
 * those that continue a repeated sequence, and their depth differs so much among models that no rule of thumb finds it.
 */
import { Random } from '../data/random';
import * as tf from '../kernels/tf';
import type { Heads } from '../layers/pass';
import type { TokenNetwork } from '../models/language';
import { readAndDispose } from '../ops/read';
import { anglesOf, rotate } from '../ops/rotary';
import { Decoder } from './decoder';
import { scoresOf } from './ltri/maps';
import type { Pace } from './pace';
import { windowOf } from './requirements';

/** A query head that finds evidence, and the weight of its layer's vote. */
export interface RetrievalHead {
  layer: number;
  head: number;
  score: number;
}

/** Twice this is never cut into chunks by `Decoder.read`. */
const longestPeriod = 32;
/** Untrained heads reach about 0.1 by chance. */
const leastScore = 0.3;

/**
 * Reads random tokens twice. A head's score is the mean attention that it gives, the second time, to the token that
 * came next the first time. This gives each layer's best head if it clearly copies, from the first layer on. It leaves
 * out layers with a window, and all from the first that is not dense.
 */
export async function copyingHeads(network: TokenNetwork, pace: Pace): Promise<RetrievalHead[]> {
  const { config, vocabularySize } = network.body;
  const period = Math.min(longestPeriod, vocabularySize, config.maxLength >> 1);
  const layers = [...config.attention, undefined].findIndex((one) => one?.type !== 'dense');
  if (period < 8 || layers === 0) return [];
  const once = [...new Random(0).distinct(period, vocabularySize)];
  const length = 2 * period;

  const maps: tf.Tensor[] = [];
  const attend = (layer: number, heads: Heads, usual: () => tf.Tensor4D) => {
    const frequencies = network.body.frequenciesOf(layer);
    const angles = frequencies && anglesOf(tf.expandDims(tf.range(0, length)), frequencies);
    const [q, k] = [heads.q, heads.k].map((part) => (angles ? rotate(part, angles) : part));
    maps.push(tf.keep(scoresOf(q, k)));
    return usual();
  };
  const decoder = new Decoder(network, [0]);
  try {
    (await decoder.read([[...once, ...once]], { layers, hooks: { attend } }, pace)).dispose();
    const found = (await Promise.all(maps.map(readAndDispose))).map((scores, layer) => {
      const shares = Array.from({ length: config.heads }, (_, head) => {
        let sum = 0;
        for (let query = period; query < length; query++) {
          const row = scores.subarray((head * length + query) * length).subarray(0, query + 1);
          sum += 1 / row.reduce((total, score) => total + Math.exp(score - row[query - period + 1]), 0);
        }
        return sum / period;
      });
      const score = Math.max(...shares);
      return { layer, head: shares.indexOf(score), score };
    });
    return found.filter(({ layer, score }) => score >= leastScore && windowOf(config, layer) === undefined);
  } finally {
    tf.dispose(maps);
    decoder.dispose();
  }
}

/** The layer of the head that copies best, if any does. */
export async function copyingLayer(network: TokenNetwork, pace: Pace): Promise<number | undefined> {
  return (await copyingHeads(network, pace)).sort((a, b) => b.score - a.score)[0]?.layer;
}
