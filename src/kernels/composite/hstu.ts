import { gapClasses, gapEdges } from '../../data/gaps';
import { PointwiseAttention, PointwiseAttentionGrad, type PointwiseInputs } from '../definitions/hstu';
import { GatherRows, ScatterRows } from '../definitions/rows';
import { LowerBound } from '../definitions/selection';
import * as tf from '../tf';
import { product } from './product';
import { composite, overTiles, tileRows } from './register';

const matrices = (x: tf.Tensor) => tf.reshape(x, [-1, ...x.shape.slice(2)]);
const queriesOf = (x: tf.Tensor, start: number, size: number) => matrices(tf.slice(x, [0, 0, start], [-1, -1, size]));
const where = (condition: tf.Tensor) => tf.cast(condition, 'float32');

function tilesOf({ q, k }: PointwiseInputs) {
  const [batch, heads, rows] = q.shape;
  return { rows, step: tileRows(4 * batch * heads * (k.shape[2] ?? 1)), axis: 1 };
}

/** For some queries: their `scores` [batch, heads, size, keys], which pairs are `seen`, and the `ids` of each pair's biases. */
function tile(inputs: PointwiseInputs, window: number, start: number, size: number) {
  const { q, k, bias } = inputs;
  const [[batch, heads], distances] = [q.shape, bias.size - gapClasses];
  const ofQueries = (x: tf.Tensor) => tf.reshape(tf.slice(x, [0, start], [-1, size]), [batch, size, 1]);
  const ofKeys = (x: tf.Tensor) => tf.expandDims(x, 1);
  const isGiven = (x: tf.Tensor) => where(tf.greaterEqual(tf.cast(x, 'float32'), 0));
  const pairs = (ofQuery: tf.Tensor, ofKey: tf.Tensor) => ({
    difference: tf.cast(tf.sub(ofQueries(ofQuery), ofKeys(ofKey)), 'float32'),
    given: tf.mul(isGiven(ofQueries(ofQuery)), isGiven(ofKeys(ofKey))),
  });
  const [place, time] = [pairs(inputs.queryPositions, inputs.keyPositions), pairs(inputs.queryTimes, inputs.keyTimes)];
  const inReach = tf.mul(where(tf.greaterEqual(place.difference, 0)), where(tf.less(place.difference, window)));
  const sorted = tf.tensor2d([gapEdges.map((edge) => edge - 0.5)]);
  const passed = LowerBound.run({ sorted, values: tf.reshape(time.difference, [1, -1]) }, {});
  const gap = tf.mul(tf.add(tf.cast(tf.reshape(passed, time.given.shape), 'float32'), 1), time.given);
  const ids = [tf.clipByValue(place.difference, 0, distances - 1), tf.add(gap, distances)].map((x) =>
    tf.cast(tf.reshape(x, [-1]), 'int32'),
  );
  const table = tf.reshape(bias, [-1, 1]);
  const biases = tf.addN(ids.map((own) => GatherRows.run({ table, ids: own }, { size: bias.size })));
  const products = tf.reshape(product(queriesOf(q, start, size), matrices(k), false, true), [batch, heads, size, -1]);
  const scores = tf.add(products, tf.reshape(biases, [batch, 1, size, -1]));
  return { scores, seen: tf.expandDims(tf.mul(place.given, inReach), 1), ids };
}

composite(PointwiseAttention, (inputs, { window }) => {
  const { joined } = overTiles(tilesOf(inputs), (start, size) => {
    const { scores, seen } = tile(inputs, window, start, size);
    const weights = tf.mul(tf.mul(scores, tf.sigmoid(scores)), seen);
    return { joined: [product(matrices(weights), matrices(inputs.v))], summed: [] };
  });
  return tf.reshape(joined[0], inputs.q.shape);
});

composite(PointwiseAttentionGrad, (inputs, { window }) => {
  const { q, k, v, bias } = inputs;
  const { joined, summed } = overTiles(tilesOf(inputs), (start, size) => {
    const { scores, seen, ids } = tile(inputs, window, start, size);
    const dOut = queriesOf(inputs.dOut, start, size);
    const gate = tf.mul(tf.sigmoid(scores), seen);
    const slope = tf.mul(gate, tf.add(tf.mul(scores, tf.sub(1, gate)), 1));
    const dScores = tf.mul(tf.reshape(product(dOut, matrices(v), false, true), scores.shape), slope);
    const x = tf.reshape(tf.sum(dScores, 1), [-1, 1]);
    return {
      joined: [product(matrices(dScores), matrices(k))],
      summed: [
        product(matrices(dScores), queriesOf(q, start, size), true),
        product(matrices(tf.mul(scores, gate)), dOut, true),
        tf.addN(ids.map((own) => ScatterRows.run({ x, ids: own }, { size: bias.size }))),
      ],
    };
  });
  return [...joined, ...summed].map((gradient, i) => tf.reshape(gradient, [q, k, v, bias][i].shape));
});
