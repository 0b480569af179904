/** What the attention shaders share: choosing a tile of 32 queries and one of 32 keys, and scoring their pairs. */
import type * as tf from '../tf';
import { planCode } from './attention-plan';
import { dropoutCode } from './snippets';
import { tileCode, tileLoader, tileSize } from './tiles';

/** For `tileLoader` and `blockStorer`: the rows of q and of k that the tiles hold. */
export const [queryRow, keyRow] = ['rowOf[r]', 'keyOf[r]'];

export const pairsCode = `${tileCode} ${planCode} ${dropoutCode}
  var<workgroup> rowOf: array<i32, TILE>;
  var<workgroup> keyOf: array<i32, TILE>;
  var<workgroup> rowPosition: array<i32, TILE>;
  var<workgroup> keyPosition: array<i32, TILE>;
  var<workgroup> keyBias: array<f32, TILE>;
  var<workgroup> rowDraw: array<vec3u, TILE>;
  var<workgroup> keyDraw: array<vec3u, TILE>;
  var<workgroup> votes: atomic<i32>;
  var<workgroup> agreed: i32;
  var<workgroup> parts: array<vec4f, LANES>;
  ${tileLoader('q', 'A', 'u.dim', queryRow)}
  ${tileLoader('k', 'B', 'u.dim', keyRow)}

  fn chooseQueries(head: i32, first: i32, end: i32, lane: i32) {
    workgroupBarrier();
    if (lane < TILE) {
      let row = select(-1, head * u.queries + first + lane, first + lane < end);
      rowOf[lane] = row;
      rowPosition[lane] = select(-1, plan[rowEntry(max(row, 0))], row >= 0);
      rowDraw[lane] = dropoutRow(row);
    }
    workgroupBarrier();
  }

  /** Each of the first 32 lanes brings a slot, or -1. */
  fn chooseKeys(keyHead: i32, slot: i32, lane: i32) {
    workgroupBarrier();
    if (lane < TILE) {
      let key = keyHead * u.keys + max(slot, 0);
      keyOf[lane] = select(-1, key, slot >= 0);
      keyPosition[lane] = select(-1, plan[keyEntry(key)], slot >= 0);
      keyBias[lane] = bitcast<f32>(plan[keyEntry(key) + 1]);
      keyDraw[lane] = dropoutColumn(slot);
    }
    workgroupBarrier();
  }

  /** What this lane's pairs add to their scores: the bias, or LOWEST where the query does not see the key. */
  var<private> offsets: mat4x4f;

  /** Sets \`offsets\`, and tells whether any pair of the two tiles is visible. */
  fn maskPairs(lane: i32) -> bool {
    let c = lane % 8 * 4;
    let keyAt = vec4i(keyPosition[c], keyPosition[c + 1], keyPosition[c + 2], keyPosition[c + 3]);
    let bias = vec4f(keyBias[c], keyBias[c + 1], keyBias[c + 2], keyBias[c + 3]);
    var some = false;
    for (var i = 0; i < 4; i++) {
      let r = lane / 8 * 4 + i;
      let distance = rowPosition[r] - keyAt;
      var seen = min(keyAt, vec4i(rowPosition[r])) >= vec4i();
      seen &= distance * u.causal >= vec4i();
      seen &= (abs(distance) < vec4i(u.window)) | vec4(u.window == 0);
      for (var rule = 0; rule < u.rules && any(seen); rule++) {
        let range = rowEntry(rowOf[r]) + 3 + 2 * rule;
        var marks: vec4i;
        for (var j = 0; j < 4; j++) { marks[j] = plan[keyEntry(max(keyOf[c + j], 0)) + 2 + rule]; }
        seen &= ((marks >= vec4i(plan[range])) & (marks < vec4i(plan[range + 1]))) == vec4(rule < u.required);
      }
      offsets[i] = select(vec4f(LOWEST), bias, seen);
      some |= any(seen);
    }
    if (some) { atomicStore(&votes, 1); }
    workgroupBarrier();
    if (lane == 0) { agreed = atomicExchange(&votes, 0); }
    return workgroupUniformLoad(&agreed) != 0;
  }

  fn scorePairs(lane: i32) -> mat4x4f {
    var sum = mat4x4f();
    for (var d = 0; d < u.dim; d += TILE) {
      load_q(d, lane);
      load_k(d, lane);
      sum += productABt(u.dim - d, lane);
    }
    return sum * u.scale + offsets;
  }

  /** exp(scores − level) for row i of this lane's block, and 0 for hidden pairs. */
  fn weigh(scores: vec4f, level: f32, i: i32) -> vec4f {
    return select(vec4f(), exp(clamp(scores - level, vec4f(-100), vec4f())), offsets[i] > vec4f(LOWEST));
  }

  /** Entry 1 (lse) or 2 (the mean gradient) of the plan for row i of this lane's block. */
  fn rowValue(entry: i32, i: i32, lane: i32) -> f32 {
    return bitcast<f32>(plan[rowEntry(max(rowOf[lane / 8 * 4 + i], 0)) + entry]);
  }

  fn dropoutFactors(i: i32, lane: i32) -> vec4f {
    var factors = vec4f(1);
    if (u.dropoutThreshold > 0) {
      for (var j = 0; j < 4; j++) { factors[j] = dropoutFactor(rowDraw[lane / 8 * 4 + i], keyDraw[lane % 8 * 4 + j]); }
    }
    return factors;
  }

  /** The sum, or else the largest, of the values of the eight lanes \`first\`, \`first + stride\`, … */
  fn acrossLanes(value: vec4f, sum: bool, first: i32, stride: i32, lane: i32) -> vec4f {
    workgroupBarrier();
    parts[lane] = value;
    workgroupBarrier();
    var result = parts[first];
    for (var i = 1; i < 8; i++) {
      let part = parts[first + i * stride];
      result = select(max(result, part), result + part, sum);
    }
    return result;
  }`;

/** For a workgroup that holds a tile of queries and walks over its keys. */
export const byQueriesCode = `
  /** Its keys are numbers \`begin\` to \`end\` of its list, which without runs is every slot. */
  struct Walk { keyHead: i32, list: i32, begin: i32, end: i32 }

  fn startWalk(tile: i32, lane: i32) -> Walk {
    let tiles = ceilDiv(u.groupSize, TILE);
    let head = tile / tiles / u.lists;
    let group = tile / tiles % u.lists;
    let first = group * u.groupSize + tile % tiles * TILE;
    let end = min(min(first + TILE, (group + 1) * u.groupSize), u.queries);
    chooseQueries(head, first, end, lane);
    let list = select(head, head / u.heads, u.runHeads == 1) * u.lists + group;
    var walk = Walk(head / (u.heads / u.keyHeads), list, 0, u.keys);
    if (u.runs > 0) {
      if (lane == 0) { agreed = plan[runEntry(list, u.runs - 1)]; }
      walk.end = workgroupUniformLoad(&agreed);
    }
    if (u.inOrder != 0 && u.window > 0) {
      walk.begin = max(0, u.firstPosition + first - u.window + 1);
      walk.end = min(walk.end, u.firstPosition + end + u.window - 1);
    }
    if (u.inOrder != 0 && u.causal != 0) { walk.end = min(walk.end, u.firstPosition + end); }
    return walk;
  }

  fn walkTo(walk: Walk, first: i32, lane: i32) {
    var slot = select(-1, first + lane, lane < TILE && first + lane < walk.end);
    if (u.runs > 0 && slot >= 0) {
      var low = 0;
      var high = u.runs - 1;
      while (low < high) {
        let middle = (low + high) / 2;
        if (plan[runEntry(walk.list, middle)] <= slot) { low = middle + 1; } else { high = middle; }
      }
      slot += plan[runEntry(walk.list, low) + 1];
    }
    chooseKeys(walk.keyHead, slot, lane);
  }`;

/** For a workgroup that holds a tile of keys, and runs `body` on each tile of queries that sees any of them. */
export const overQueriesCode = (body: string) => `
  let keyTiles = ceilDiv(u.keys, TILE);
  let keyHead = group / keyTiles;
  let firstKey = group % keyTiles * TILE;
  chooseKeys(keyHead, select(-1, firstKey + lane, firstKey + lane < u.keys), lane);
  var begin = 0;
  var end = u.queries;
  if (u.inOrder != 0 && u.window > 0) {
    begin = max(0, firstKey - u.firstPosition - u.window + 1);
    end = min(end, firstKey + TILE - u.firstPosition + u.window - 1);
  }
  if (u.inOrder != 0 && u.causal != 0) { begin = max(0, firstKey - u.firstPosition); }
  let sharing = u.heads / u.keyHeads;
  for (var head = keyHead * sharing; head < (keyHead + 1) * sharing; head++) {
    for (var first = begin; first < end; first += TILE) {
      chooseQueries(head, first, end, lane);
      if (maskPairs(lane)) { ${body} }
    }
  }`;

const tilesIn = (size: number) => Math.ceil(size / tileSize);

/** How many workgroups `byQueriesCode` needs. No tile holds queries of two groups. */
export function queryTiles({
  rows,
  queries,
  lists,
  groupSize,
}: Record<'rows' | 'queries' | 'lists' | 'groupSize', number>) {
  return (rows / queries) * lists * tilesIn(groupSize);
}

/** How many workgroups `overQueriesCode` needs. */
export function keyTiles(k: tf.Tensor): number {
  const [batch, keyHeads, keys] = k.shape;
  return batch * keyHeads * tilesIn(keys);
}

/** The number of accumulators must be a constant for them to stay in registers. */
export function widths({ dim, valueDim }: { dim: number; valueDim: number }): string {
  return `const KEY_TILES = ${tilesIn(dim)}; const VALUE_TILES = ${tilesIn(valueDim)};`;
}
