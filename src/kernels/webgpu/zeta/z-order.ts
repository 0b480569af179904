/**
 * The search runs on a wavelet matrix, which `composite/z-order.ts` explains. Here a level is one bit for each key,
 * with a count of the set bits before each word.
 */

import { seesWholeList, ZOrderCodes, ZOrderWindows } from '../../definitions/zeta/z-order';
import type * as tf from '../../tf';
import type { Gpu } from '../gpu';
import { webgpu } from '../register';
import { scan } from '../snippets';

webgpu(ZOrderCodes, ({ x }, { dims, bits }, gpu) => {
  const [rows, width] = x.shape;
  const codes = gpu.output([rows], 'int32');
  gpu.run({
    name: 'zOrderCodes',
    read: { x },
    write: { codes },
    ints: { width, dims, bits },
    threads: rows,
    code: `fn main(row: i32) {
      let cells = 1 << u32(u.bits);
      var code = 0;
      for (var c = 0; c < u.dims; c++) {
        let share = 1 / (1 + exp(-2 * clamp(x[row * u.width + c], -20, 20)));
        let cell = clamp(i32(share * f32(cells)), 0, cells - 1);
        for (var bit = 0; bit < u.bits; bit++) { code |= ((cell >> u32(bit)) & 1) << u32((bit + 1) * u.dims - 1 - c); }
      }
      codes[row] = code;
    }`,
  });
  return codes;
});

const wordCode =
  'fn wordOf(list: i32, level: i32, i: i32) -> i32 { return (list * u.levels + level) * u.words + i / 32; }';

/** @param word How to read `bits[at]`. */
const stepCode = (word: string) => `${wordCode}
  fn setBefore(list: i32, level: i32, i: i32) -> i32 {
    let at = wordOf(list, level, i);
    return i32(counts[at]) + i32(countOneBits(u32(${word}) & ((1u << u32(i % 32)) - 1)));
  }
  /** Where entry i, or the end of a range, is on the next level, if it goes with the set bits or with the clear ones. */
  fn follow(list: i32, level: i32, i: i32, high: bool) -> i32 {
    let before = setBefore(list, level, i);
    return select(i - before, u.keys - setBefore(list, level, u.keys) + before, high);
  }`;

const putCode = `fn put(list: i32, level: i32, i: i32, place: i32) {
  parted[list * u.keys + i] = place;
  if (((place >> u32(level)) & 1) != 0) { add_bits(wordOf(list, level, i), 1 << u32(i % 32)); }
}`;

const countCode = `${wordCode} ${scan('runningSum', 'i32')}
  fn main(list: i32, lane: i32) {
    let start = wordOf(list, u.level, 0);
    var before = 0;
    for (var first = 0; first < u.words; first += LANES) {
      let word = first + lane;
      let own = select(0, countOneBits(bits[start + min(word, u.words - 1)]), word < u.words);
      let upTo = runningSum(own, lane);
      if (word < u.words) { counts[start + word] = before + upTo - own; }
      before += runningSumParts[LANES - 1];
    }
  }`;

function waveletMatrix(gpu: Gpu, order: tf.Tensor, ints: { keys: number; levels: number; words: number }) {
  const lists = order.size / ints.keys;
  const shape = [lists, ints.levels, ints.words];
  const [bits, counts] = [gpu.zeros(shape, 'int32'), gpu.output(shape, 'int32')];
  let [places, parted] = [0, 1].map(() => gpu.output(order.shape, 'int32'));
  gpu.run({
    name: 'zOrderPlaces',
    read: { order },
    write: { parted },
    add: { bits },
    ints,
    threads: order.size,
    code: `${wordCode} ${putCode}
      fn main(i: i32) { put(i / u.keys, u.levels - 1, clamp(order[i], 0, u.keys - 1), i % u.keys); }`,
  });
  for (let level = ints.levels - 1; level >= 0; level--) {
    const common = { ints: { ...ints, level } };
    gpu.run({
      name: 'zOrderCount',
      read: { bits },
      write: { counts },
      groups: lists,
      lanes: 256,
      code: countCode,
      ...common,
    });
    if (level === 0) break;
    [places, parted] = [parted, places];
    gpu.run({
      name: 'zOrderPart',
      read: { places, counts },
      write: { parted },
      add: { bits },
      threads: order.size,
      code: `${stepCode('atomicLoad(&bits[at])')} ${putCode}
        fn main(i: i32) {
          let list = i / u.keys;
          put(list, u.level - 1, follow(list, u.level, i % u.keys, ((places[i] >> u32(u.level)) & 1) != 0), places[i]);
        }`,
      ...common,
    });
  }
  return { bits, counts };
}

const searchCode = `${stepCode('bits[at]')}
  fn listOf(row: i32) -> i32 { return row / u.queries / u.sharing; }

  fn visibleTo(row: i32) -> i32 {
    let position = u.first + row % u.queries;
    let length = lengths[row / u.queries / u.heads];
    let limit = select(length, position - position % u.chunkSize, u.causal != 0);
    return select(0, min(limit, u.keys), position < length);
  }

  /** From a place in the full list to the number of visible keys before it, or the inverse. */
  fn descend(row: i32, value: i32, inverse: bool) -> i32 {
    if (!has_bits) { return value; }
    let list = listOf(row);
    var range = vec2(0, visibleTo(row));
    var left = value;
    var result = 0;
    for (var level = u.levels - 1; level >= 0; level--) {
      let clear = range.y - range.x - setBefore(list, level, range.y) + setBefore(list, level, range.x);
      let trade = select(vec2(1 << u32(level), clear), vec2(clear, 1 << u32(level)), inverse);
      let high = left >= trade.x;
      if (high) {
        left -= trade.x;
        result += trade.y;
      }
      range = vec2(follow(list, level, range.x, high), follow(list, level, range.y, high));
    }
    return result;
  }`;

webgpu(ZOrderWindows, ({ order, places, lengths }, attrs, gpu) => {
  const [[, heads, queries], [, keyHeads, keys]] = [places.shape, order.shape];
  const sizes = { keys, levels: 32 - Math.clz32(keys), words: (keys >> 5) + 1 };
  const matrix = seesWholeList(attrs, keys) ? { bits: undefined, counts: undefined } : waveletMatrix(gpu, order, sizes);
  const ints = { ...sizes, ...attrs, heads, queries, sharing: heads / keyHeads };
  const [starts, indices] = [
    gpu.output(places.shape, 'int32'),
    gpu.output([...places.shape, attrs.neighbours], 'int32'),
  ];
  gpu.run({
    name: 'zOrderStarts',
    read: { ...matrix, lengths, places },
    write: { starts },
    ints,
    threads: starts.size,
    code: `${searchCode}
      fn main(row: i32) {
        starts[row] = max(0, min(descend(row, places[row], false) - u.neighbours / 2, visibleTo(row) - u.neighbours));
      }`,
  });
  gpu.run({
    name: 'zOrderWindows',
    read: { ...matrix, lengths, starts, order },
    write: { indices },
    ints,
    threads: indices.size,
    code: `${searchCode}
      fn main(i: i32) {
        let row = i / u.neighbours;
        let pick = starts[row] + i % u.neighbours;
        indices[i] = -1;
        if (pick < visibleTo(row)) { indices[i] = order[listOf(row) * u.keys + descend(row, pick, true)]; }
      }`,
  });
  return indices;
});
