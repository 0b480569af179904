/**
 * P = exp(S − lse),  dV = Pᵀ dO,  dS = P ∘ (dO Vᵀ − rowsum(dO ∘ O) + dLse),  dQ = dS K,  dK = dSᵀ Q.
 *
 * Over all keys, one pass by tiles of queries gives dQ and one by tiles of keys the rest, so every sum has one owner.
 * With runs, nothing says which queries see a key, so the pass by queries scatters the rest as well.
 */

import { FusedAttentionGrad } from '../definitions/attention';
import { IndexedAttentionGrad } from '../definitions/indexed-attention';
import type * as tf from '../tf';
import { type PlanAttrs, type PlanInputs, planAttention } from './attention-plan';
import {
  byQueriesCode,
  keyRow,
  keyTiles,
  overQueriesCode,
  pairsCode,
  queryRow,
  queryTiles,
  widths,
} from './attention-tiles';
import type { Gpu } from './gpu';
import { webgpu } from './register';
import { blockStorer, tileLoader } from './tiles';

const slopesCode = `${pairsCode}
  ${tileLoader('dOut', 'A', 'u.valueDim', queryRow)}
  ${tileLoader('v', 'B', 'u.valueDim', keyRow)}
  ${tileLoader('dOut', 'B', 'u.valueDim', queryRow, 'dOutAsB')}
  ${tileLoader('q', 'B', 'u.dim', queryRow, 'qAsB')}

  /** This lane's blocks of P after dropout, and of dS. */
  struct Slopes { weights: mat4x4f, dScores: mat4x4f }

  fn differentiate(lane: i32) -> Slopes {
    var s = Slopes(scorePairs(lane), mat4x4f());
    for (var d = 0; d < u.valueDim; d += TILE) {
      load_dOut(d, lane);
      load_v(d, lane);
      s.dScores += productABt(u.valueDim - d, lane);
    }
    for (var i = 0; i < 4; i++) {
      let weights = weigh(s.weights[i], rowValue(1, i, lane), i);
      let factors = dropoutFactors(i, lane);
      s.weights[i] = weights * factors;
      s.dScores[i] = select(vec4f(), weights * (s.dScores[i] * factors - rowValue(2, i, lane)), offsets[i] > vec4f(LOWEST));
    }
    return s;
  }

  /** Lanes 0 to 31 each get the sum over the tile's queries for key \`lane % 8 * 4 + lane / 8\`. */
  fn columnSum(value: vec4f, lane: i32) -> f32 { return acrossLanes(value, true, lane % 8, 8, lane)[lane / 8 % 4]; }
  fn columnKey(lane: i32) -> i32 { return select(-1, keyOf[lane % 8 * 4 + lane / 8 % 4], lane < TILE); }`;

const byQueries = `${slopesCode} ${byQueriesCode}
  ${blockStorer('dq', 'u.dim', queryRow)}
  ${blockStorer('dk', 'u.dim', keyRow, 'if (value != 0) { add_dk(at, value); }')}
  ${blockStorer('dv', 'u.valueDim', keyRow, 'if (value != 0) { add_dv(at, value); }')}

  fn main(group: i32, lane: i32) {
    let walk = startWalk(group, lane);
    let depth = min(u.groupSize, TILE);
    var sums: array<mat4x4f, KEY_TILES>;
    for (var first = walk.begin; first < walk.end; first += TILE) {
      walkTo(walk, first, lane);
      if (!maskPairs(lane)) { continue; }
      let s = differentiate(lane);
      if (has_dBias) {
        let sum = columnSum(s.dScores * vec4f(1), lane);
        if (columnKey(lane) >= 0) { add_dBias(columnKey(lane), sum); }
        continue;
      }
      storeA(s.dScores * u.scale, lane);
      for (var t = 0; t < KEY_TILES; t++) {
        load_k(t * TILE, lane);
        sums[t] += productAB(walk.end - first, lane);
        if (has_dk) {
          load_qAsB(t * TILE, lane);
          store_dk(productAtB(depth, lane), t * TILE, lane);
        }
      }
      if (has_dv) {
        storeA(s.weights, lane);
        for (var t = 0; t < VALUE_TILES; t++) {
          load_dOutAsB(t * TILE, lane);
          store_dv(productAtB(depth, lane), t * TILE, lane);
        }
      }
    }
    if (has_dq) {
      for (var t = 0; t < KEY_TILES; t++) { store_dq(sums[t], t * TILE, lane); }
    }
  }`;

const byKeys = `${slopesCode}
  ${blockStorer('dk', 'u.dim', keyRow)}
  ${blockStorer('dv', 'u.valueDim', keyRow)}

  fn main(group: i32, lane: i32) {
    var keySums: array<mat4x4f, KEY_TILES>;
    var valueSums: array<mat4x4f, VALUE_TILES>;
    var biasSums = vec4f();
    ${overQueriesCode(`
      let s = differentiate(lane);
      biasSums += s.dScores * vec4f(1);
      storeA(s.dScores * u.scale, lane);
      for (var t = 0; t < KEY_TILES; t++) {
        load_qAsB(t * TILE, lane);
        keySums[t] += productAtB(end - first, lane);
      }
      storeA(s.weights, lane);
      for (var t = 0; t < VALUE_TILES; t++) {
        load_dOutAsB(t * TILE, lane);
        valueSums[t] += productAtB(end - first, lane);
      }`)}
    for (var t = 0; t < KEY_TILES; t++) { store_dk(keySums[t], t * TILE, lane); }
    for (var t = 0; t < VALUE_TILES; t++) { store_dv(valueSums[t], t * TILE, lane); }
    let sum = columnSum(biasSums, lane);
    if (columnKey(lane) >= 0) { dBias[columnKey(lane)] = sum; }
  }`;

function differentiate(inputs: PlanInputs & Record<'v' | 'dOut', tf.Tensor>, attrs: PlanAttrs, gpu: Gpu): tf.Tensor[] {
  const { q, k, v, bias, dOut, runs } = inputs;
  const { plan, ints, floats } = planAttention(gpu, inputs, attrs);
  const dq = gpu.output(q.shape);
  const [dk, dv, dBias] = [k.shape, v.shape, k.shape.slice(0, 3)].map((shape) =>
    runs ? gpu.zeros(shape) : gpu.output(shape),
  );
  const common = { read: { q, k, v, dOut, plan }, ints, floats };
  const passByQueries = ({ dq, dk, dv, dBias }: Partial<Record<'dq' | 'dk' | 'dv' | 'dBias', tf.Tensor>>) =>
    gpu.run({
      name: 'attentionGradByQueries',
      write: { dq },
      add: { dk, dv, dBias },
      groups: queryTiles(ints),
      code: widths(ints) + byQueries,
      ...common,
    });
  if (runs) {
    passByQueries({ dq, dk, dv });
    if (bias) passByQueries({ dBias }); // it would be a ninth binding
  } else {
    passByQueries({ dq });
    gpu.run({
      name: 'attentionGradByKeys',
      write: { dk, dv, dBias },
      groups: keyTiles(k),
      code: widths(ints) + byKeys,
      ...common,
    });
  }
  return bias ? [dq, dk, dv, dBias] : [dq, dk, dv];
}

webgpu(FusedAttentionGrad, differentiate);
webgpu(IndexedAttentionGrad, differentiate);
