/** Routing through decision trees, and its gradients. */

import {
  TreeCredit,
  TreeCreditGrad,
  TreeMembership,
  TreeRoute,
  TreeSplitGrad,
  treeShape,
} from '../../definitions/treeformer';
import type * as tf from '../../tf';
import { planAttention } from '../attention-plan';
import { byQueriesCode, keyRow, keyTiles, overQueriesCode, pairsCode, queryRow, queryTiles } from '../attention-tiles';
import { webgpu } from '../register';
import { reduction } from '../snippets';
import { tileLoader } from '../tiles';

/** A tree's shape as constants. The arrays go by level, and their last entry is for the leaves. */
export function treeCode(branching: number[]): string {
  const { levels, splits, leaves, nodes } = treeShape(branching);
  const widths = [...levels.map(({ width }) => width), leaves];
  const arrays = {
    BRANCHES: [...branching, 1],
    PER_NODE: [...levels.map(({ perNode }) => perNode), 0],
    FIRST_SPLIT: [...levels.map(({ firstSplit }) => firstSplit), splits],
    FIRST_NODE: widths.map((_, level) => widths.slice(0, level).reduce((a, b) => a + b, 0)),
    WIDTH: widths,
  };
  return `const HEIGHT = ${levels.length}; const DEPTH = HEIGHT + 1;
    const SPLITS = ${splits}; const LEAVES = ${leaves}; const NODES = ${nodes};
    ${Object.entries(arrays)
      .map(([name, values]) => `const ${name} = array<i32, DEPTH>(${values});`)
      .join('\n')}
    /** A leaf's ancestor at a level, or -1 for padding. */
    fn nodeOf(leaf: i32, level: i32) -> i32 {
      return select(-1, FIRST_NODE[level] + leaf / (LEAVES / WIDTH[level]), leaf >= 0);
    }`;
}

/** The lanes that share one token's products. */
const team = 8;

const routeCode = `const TEAM = ${team}; ${reduction('teamSum', 'f32', 'a + b', 'TEAM')}
  fn main(group: i32, lane: i32) {
    let token = min(group * (LANES / TEAM) + lane / TEAM, u.tokens - 1);
    let slot = token % u.length;
    let row = token / u.length;
    let head = row % u.heads;
    let start = ((row / u.heads * u.inputs + head * u.inputs / u.heads) * u.length + slot) * u.dim;
    var node = 0;
    for (var level = 0; level < HEIGHT; level++) {
      let first = head * u.trees / u.heads * SPLITS + FIRST_SPLIT[level] + node * PER_NODE[level];
      var best = 0f;
      var child = 0;
      for (var c = 0; c < PER_NODE[level]; c++) {
        var part = 0f;
        for (var d = lane % TEAM; d < u.dim; d += TEAM) { part += x[start + d] * weight[(first + c) * u.dim + d]; }
        let f = teamSum(part, lane) + bias[first + c];
        if (c == 0 || f > best) { best = f; child = c; }
      }
      node = node * BRANCHES[level] + select(child, i32(best >= 0), BRANCHES[level] == 2);
    }
    if (group * LANES + lane == token * TEAM) {
      leaves[token] = select(-1, node, positions[select(row, row / u.heads, u.positionHeads == 1) * u.length + slot] >= 0);
    }
  }`;

webgpu(TreeRoute, ({ x, weight, bias, positions }, { branching }, gpu) => {
  const [[batch, inputs, length, dim], [trees], [, positionHeads]] = [x.shape, weight.shape, positions.shape];
  const heads = Math.max(inputs, trees);
  const leaves = gpu.output([batch, heads, length], 'int32');
  gpu.run({
    name: 'treeRoute',
    read: { x, weight, bias, positions },
    write: { leaves },
    ints: { tokens: leaves.size, heads, inputs, trees, length, dim, positionHeads },
    groups: Math.ceil((leaves.size * team) / 64),
    code: treeCode(branching) + routeCode,
  });
  return leaves;
});

webgpu(TreeMembership, ({ leaves }, { branching }, gpu) => {
  const count = treeShape(branching).leaves;
  const member = gpu.output([...leaves.shape, count]);
  gpu.run({
    name: 'treeMembership',
    read: { leaves },
    write: { member },
    ints: { count },
    threads: member.size,
    code: 'fn main(i: i32) { member[i] = f32(leaves[i / u.count] == i % u.count); }',
  });
  return member;
});

// The softmax over leaves is a product along each path. A token's thread spreads it downwards in `work`, turns it into
// the gradients of the leaves' scores, and gathers those upwards. `work` is [nodes, rows], so that neighbours coalesce.
const splitGradCode = `
  var<private> row: i32;
  fn at(node: i32) -> i32 { return node * u.rows + row; }
  fn choice(split: i32, branches: i32) -> i32 {
    if (branches == 2) { return i32(f[split] >= 0); }
    var best = 0;
    for (var c = 1; c < branches; c++) { if (f[split + c] > f[split + best]) { best = c; } }
    return best;
  }

  fn main(index: i32) {
    row = index;
    work[at(0)] = f32(leaves[row] >= 0);
    for (var level = 0; level < HEIGHT; level++) {
      let branches = BRANCHES[level];
      for (var j = 0; j < WIDTH[level]; j++) {
        let taken = choice(row * SPLITS + FIRST_SPLIT[level] + j * PER_NODE[level], branches);
        let share = work[at(FIRST_NODE[level] + j)] / (exp(2f) + f32(branches - 1));
        for (var c = 0; c < branches; c++) {
          work[at(FIRST_NODE[level + 1] + j * branches + c)] = share * select(1, exp(2f), c == taken);
        }
      }
    }
    var mean = 0f;
    for (var leaf = 0; leaf < LEAVES; leaf++) { mean += work[at(NODES - LEAVES + leaf)] * dMember[row * LEAVES + leaf]; }
    for (var leaf = 0; leaf < LEAVES; leaf++) { work[at(NODES - LEAVES + leaf)] *= dMember[row * LEAVES + leaf] - mean; }

    for (var level = HEIGHT - 1; level >= 0; level--) {
      let branches = BRANCHES[level];
      for (var j = 0; j < WIDTH[level]; j++) {
        let split = row * SPLITS + FIRST_SPLIT[level] + j * PER_NODE[level];
        let child = FIRST_NODE[level + 1] + j * branches;
        var under = 0f;
        for (var c = 0; c < branches; c++) { under += work[at(child + c)]; }
        work[at(FIRST_NODE[level] + j)] = under;
        if (branches == 2) {
          df[split] = select(0, work[at(child + 1)] - work[at(child)], abs(f[split]) <= 1);
          continue;
        }
        let top = f[split + choice(split, branches)];
        var sums = vec2f();
        for (var c = 0; c < branches; c++) { sums += exp(f[split + c] - top) * vec2f(1, work[at(child + c)]); }
        for (var c = 0; c < branches; c++) {
          df[split + c] = 2 * exp(f[split + c] - top) / sums.x * (work[at(child + c)] - sums.y / sums.x);
        }
      }
    }
  }`;

webgpu(TreeSplitGrad, ({ f, leaves, dMember }, { branching }, gpu) => {
  const [df, work] = [gpu.output(f.shape), gpu.output([treeShape(branching).nodes, leaves.size])];
  gpu.run({
    name: 'treeSplitGrad',
    read: { f, leaves, dMember },
    write: { df, work },
    ints: { rows: leaves.size },
    threads: leaves.size,
    code: treeCode(branching) + splitGradCode,
  });
  return df;
});

webgpu(TreeCredit, ({ out }) => out.clone());

// One pass holds a tile of queries and one a tile of keys, so that each row of a result has one lane adding to it.
const creditCode = `${pairsCode}
  ${tileLoader('dOut', 'A', 'u.valueDim', queryRow)}
  ${tileLoader('v', 'B', 'u.valueDim', keyRow)}

  fn addCredit(byQueries: bool, lane: i32) {
    let scores = scorePairs(lane);
    var pairs = mat4x4f();
    for (var d = 0; d < u.valueDim; d += TILE) {
      load_dOut(d, lane);
      load_v(d, lane);
      pairs += productABt(u.valueDim - d, lane);
    }
    for (var i = 0; i < 4; i++) {
      let level = rowValue(1, i, lane);
      pairs[i] = weigh(scores[i], level, i) * (pairs[i] - rowValue(2, i, lane)) * f32(level > LOWEST);
    }
    storeA(pairs, lane);
    workgroupBarrier();
    for (var other = 0; other < TILE && lane < TILE; other++) {
      let r = select(other, lane, byQueries);
      let c = select(lane, other, byQueries);
      if (min(rowPosition[r], keyPosition[c]) < 0) { continue; }
      let ids = select(vec2i(keyOf[c], rowOf[r]), vec2i(rowOf[r], keyOf[c]), byQueries);
      dMember[ids.x * u.leafCount + leaves[ids.y]] += tileA[placeInTile(r / 4 * 8 + c / 4, r % 4)][c % 4];
    }
  }`;

const creditByQueries = `${creditCode} ${byQueriesCode}
  fn main(group: i32, lane: i32) {
    let walk = startWalk(group, lane);
    for (var first = walk.begin; first < walk.end; first += TILE) {
      walkTo(walk, first, lane);
      if (maskPairs(lane)) { addCredit(true, lane); }
    }
  }`;

const creditByKeys = `${creditCode} fn main(group: i32, lane: i32) { ${overQueriesCode('addCredit(false, lane);')} }`;

webgpu(TreeCreditGrad, (inputs, attrs, gpu) => {
  const { q, k, v, dOut, lse, queryLeaves, keyLeaves } = inputs;
  const { leafCount } = attrs;
  const { plan, ints, floats } = planAttention(gpu, { ...inputs, dLse: gpu.zeros(lse.shape) }, attrs);
  const sumByLeaf = (own: tf.Tensor, leaves: tf.Tensor, groups: number, code: string) => {
    const dMember = gpu.zeros([...own.shape, leafCount]);
    const read = { q, k, v, dOut, plan, leaves };
    gpu.run({ name: 'treeCreditGrad', read, write: { dMember }, ints: { ...ints, leafCount }, floats, groups, code });
    return dMember;
  };
  return [
    sumByLeaf(queryLeaves, keyLeaves, queryTiles(ints), creditByQueries),
    sumByLeaf(keyLeaves, queryLeaves, keyTiles(k), creditByKeys),
  ];
});
