/**
 * A workgroup takes one query. Its lanes score a tile of slots, one each, and then turn to the channels, so that rows of
 * values are read and added to whole. There are more inputs than a shader may bind, so the narrow ones are packed into
 * `points`: γ², the lengths, the queries, the keys and the mean keys.
 */

import {
  CauchyAttention,
  CauchyAttentionGrad,
  type CauchyAttrs,
  type CauchyInputs,
  cauchySizes,
  inverseEpsilon,
  type Score,
} from '../../definitions/zeta/cauchy';
import * as tf from '../../tf';
import { webgpu } from '../register';
import { dropoutCode, dropoutInts, reduction } from '../snippets';

/** From `measure` to (level, factor, slope): the weight is factor · exp(level), and the slope is that of its log. */
const scoreCode: Record<Score, string> = {
  cauchy: 'let weight = 1 / (measure + points[0]); return vec3f(0, weight, -weight);',
  'inverse-euclidean': `
    let distance = sqrt(measure + ${inverseEpsilon ** 4});
    let weight = 1 / (distance + ${inverseEpsilon});
    return vec3f(0, weight, -0.5 * weight / distance);`,
  'negative-euclidean': 'return vec3f(-measure, 1, -1);',
  dot: 'return vec3f(measure, 1, 1);',
};

const slotsCode = (score: Score) => `${dropoutCode} ${reduction('joinAll', 'vec3f', 'join(a, b)')}
  const DOT = ${score === 'dot'};
  const NONE = -1;
  const MEAN = -2;
  var<workgroup> tileKeys: array<i32, LANES>;
  var<workgroup> tileWeights: array<f32, LANES>;

  /** Its own chunk is the keys from \`begin\` to \`end\`. Padding has no slots. */
  struct Query { row: i32, firstKey: i32, mean: i32, begin: i32, end: i32, slots: i32 }

  fn queryOf(row: i32) -> Query {
    let head = row / u.queries;
    let keyHead = head / (u.heads / u.keyHeads);
    let position = u.first + row % u.queries;
    let length = i32(points[1 + head / u.heads]);
    var query = Query(row, keyHead * u.keys, keyHead * u.means + min(row % u.queries, u.means - 1), 0, 0, 0);
    if (u.chunkSize > 0) {
      query.begin = position - position % u.chunkSize;
      query.end = select(min(query.begin + u.chunkSize, length), position + 1, u.causal != 0);
    }
    if (position < length) { query.slots = 1 + u.neighbours + query.end - query.begin; }
    return query;
  }

  /** A row of all the keys, or NONE or MEAN. */
  fn keyIn(query: Query, slot: i32) -> i32 {
    if (slot >= query.slots) { return NONE; }
    if (slot == 0) { return select(NONE, MEAN, u.means > 0); }
    if (slot > u.neighbours) { return query.firstKey + query.begin + slot - 1 - u.neighbours; }
    let id = i32(indices[query.row * u.neighbours + slot - 1]);
    return select(query.firstKey + id, NONE, id < 0 || id >= u.keys || (id >= query.begin && id < query.end));
  }

  fn queryAt(query: Query, c: i32) -> f32 { return points[u.queriesStart + query.row * u.dim + c]; }
  fn keyAt(query: Query, key: i32, c: i32) -> f32 {
    return points[select(u.keysStart + key * u.dim, u.meansStart + query.mean * u.dim, key == MEAN) + c];
  }
  fn valueAt(query: Query, key: i32, c: i32) -> f32 {
    if (key == MEAN) { return meanV[query.mean * u.valueDim + c]; }
    return v[key * u.valueDim + c];
  }

  fn score(query: Query, key: i32) -> vec3f {
    if (key == NONE) { return vec3f(LOWEST, 0, 0); }
    var measure = 0f;
    for (var c = 0; c < u.dim; c++) {
      let a = queryAt(query, c);
      let b = keyAt(query, key, c);
      measure += select((a - b) * (a - b), a * b, DOT);
    }
    ${scoreCode[score]}
  }

  fn kept(query: Query, slot: i32) -> f32 { return dropoutFactor(dropoutRow(query.row), dropoutColumn(slot)); }
  fn below(level: f32, peak: f32) -> f32 { return exp(clamp(level - peak, -100, 0)); }

  /** Joins two of (peak level, sum of weights, weighted sum), whose sums are relative to their peaks. */
  fn join(a: vec3f, b: vec3f) -> vec3f {
    let peak = max(a.x, b.x);
    return vec3f(peak, a.yz * below(a.x, peak) + b.yz * below(b.x, peak));
  }
  fn weightOf(scored: vec3f, sums: vec3f) -> f32 { return scored.y * below(scored.x, sums.x) / max(sums.y, 1e-37); }`;

const forwardCode = `
  fn main(row: i32, lane: i32) {
    let query = queryOf(row);
    var own = vec3f(LOWEST, 0, 0);
    for (var slot = lane; slot < query.slots; slot += LANES) { own = join(own, vec3f(score(query, keyIn(query, slot)).xy, 0)); }
    let sums = joinAll(own, lane);
    for (var start = 0; start < u.valueDim; start += LANES) {
      let c = min(start + lane, u.valueDim - 1);
      var mixed = 0f;
      for (var first = 0; first < query.slots; first += LANES) {
        let key = keyIn(query, first + lane);
        workgroupBarrier();
        tileKeys[lane] = key;
        tileWeights[lane] = weightOf(score(query, key), sums) * kept(query, first + lane);
        workgroupBarrier();
        for (var j = 0; j < min(LANES, query.slots - first) && start + lane < u.valueDim; j++) {
          if (tileKeys[j] != NONE) { mixed += tileWeights[j] * valueAt(query, tileKeys[j], c); }
        }
      }
      if (start + lane < u.valueDim) { out[row * u.valueDim + c] = mixed; }
    }
  }`;

// What belongs to one query goes to its row of `own`: dq, dMeanK, dMeanV and dγ². Adding the last three straight to
// their totals would have every workgroup contend for the same few floats.
const backwardCode = `
  var<workgroup> tileSlopes: array<f32, LANES>;

  fn dWeight(query: Query, key: i32, slot: i32) -> f32 {
    if (key == NONE) { return 0; }
    var product = 0f;
    for (var c = 0; c < u.valueDim; c++) { product += dOut[query.row * u.valueDim + c] * valueAt(query, key, c); }
    return product * kept(query, slot);
  }

  fn main(row: i32, lane: i32) {
    let query = queryOf(row);
    let at = row * (2 * u.dim + u.valueDim + 1);
    var part = vec3f(LOWEST, 0, 0);
    for (var slot = lane; slot < query.slots; slot += LANES) {
      let key = keyIn(query, slot);
      let scored = score(query, key);
      part = join(part, vec3f(scored.xy, scored.y * dWeight(query, key, slot)));
    }
    let sums = joinAll(part, lane);
    for (var first = 0; first < query.slots; first += LANES) {
      let key = keyIn(query, first + lane);
      let scored = score(query, key);
      let weight = weightOf(scored, sums);
      workgroupBarrier();
      tileKeys[lane] = key;
      tileWeights[lane] = weight * kept(query, first + lane);
      tileSlopes[lane] = weight * scored.z * (dWeight(query, key, first + lane) - sums.z / max(sums.y, 1e-37));
      workgroupBarrier();
      for (var j = 0; j < min(LANES, query.slots - first); j++) {
        let other = tileKeys[j];
        if (other == NONE) { continue; }
        for (var c = lane; c < u.dim; c += LANES) {
          let a = queryAt(query, c);
          let b = keyAt(query, other, c);
          let dKey = tileSlopes[j] * select(2 * (b - a), a, DOT);
          own[at + c] += select(-dKey, tileSlopes[j] * b, DOT);
          if (other == MEAN) { own[at + u.dim + c] = dKey; } else { add_dk(other * u.dim + c, dKey); }
        }
        for (var c = lane; c < u.valueDim; c += LANES) {
          let dValue = tileWeights[j] * dOut[row * u.valueDim + c];
          if (other == MEAN) { own[at + 2 * u.dim + c] = dValue; } else { add_dv(other * u.valueDim + c, dValue); }
        }
        if (lane == 0) { own[at + 2 * u.dim + u.valueDim] += tileSlopes[j]; }
      }
    }
  }`;

function prepare(inputs: CauchyInputs, attrs: CauchyAttrs) {
  const { q, k, v, meanK, meanV, gammaSquared, indices, lengths } = inputs;
  const sizes = cauchySizes(inputs);
  const parts = [gammaSquared, tf.cast(lengths, 'float32'), q, k, ...(meanK ? [meanK] : [])];
  const points = tf.concat(parts.map((part) => tf.reshape(part, [-1])));
  const queriesStart = 1 + sizes.batch;
  const starts = { queriesStart, keysStart: queriesStart + q.size, meansStart: queriesStart + q.size + k.size };
  const { first, chunkSize, causal } = attrs;
  return {
    read: { points, v, meanV, indices },
    ints: { ...sizes, ...starts, first, chunkSize, causal, ...dropoutInts(attrs) },
    groups: q.size / sizes.dim,
  };
}

webgpu(CauchyAttention, (inputs, attrs, gpu) => {
  const common = prepare(inputs, attrs);
  const out = gpu.output([...inputs.q.shape.slice(0, 3), common.ints.valueDim]);
  gpu.run({ name: 'cauchyAttention', write: { out }, code: slotsCode(attrs.score) + forwardCode, ...common });
  return out;
});

webgpu(CauchyAttentionGrad, (inputs, attrs, gpu) => {
  const { read, ints, groups } = prepare(inputs, attrs);
  const { batch, keyHeads, dim, valueDim, means } = ints;
  const [dk, dv, own] = [inputs.k.shape, inputs.v.shape, [groups, 2 * dim + valueDim + 1]].map((shape) =>
    gpu.zeros(shape),
  );
  gpu.run({
    name: 'cauchyAttentionGrad',
    read: { ...read, dOut: inputs.dOut },
    write: { own },
    add: { dk, dv },
    ints,
    groups,
    code: slotsCode(attrs.score) + backwardCode,
  });
  const [dq, dMeanK, dMeanV, dGamma] = tf.split(own, [dim, dim, valueDim, 1], 1);
  const dGammaSquared = attrs.score === 'cauchy' ? tf.sum(dGamma, 0) : tf.zeros([1]);
  const byMean = (x: tf.Tensor) => {
    const shape = [batch, keyHeads, means, x.size / groups];
    return tf.reshape(tf.sum(tf.reshape(x, [batch * keyHeads, -1, means * shape[3]]), 1), shape);
  };
  return [tf.reshape(dq, inputs.q.shape), dk, dv, dGammaSquared, ...(means ? [dMeanK, dMeanV].map(byMean) : [])];
});
