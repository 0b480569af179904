import { GroupScores, RunsAbove } from '../definitions/group-scores';
import { webgpu } from './register';

const [lanes, rows, channels] = [64, 16, 32];

// A workgroup scores 64 keys, one to a lane, against one group. Keys and queries pass through workgroup memory a few
// channels at a time, so that reads are coalesced and each serves many products.
const code = `
var<workgroup> keyTile: array<f32, ${lanes * (channels + 1)}>;
var<workgroup> queryTile: array<f32, ${rows * channels}>;

fn main(task: i32, lane: i32) {
  let firstKey = task % u.tiles * ${lanes};
  let list = task / u.tiles;
  let keyHead = list / u.groups / u.sharing;
  let limit = min(u.keys, u.reach + list % u.groups * u.advance);
  var peak = LOWEST;
  var total = 0f;
  var dots: array<f32, ${rows}>;
  for (var row = 0; row < select(0, u.size, firstKey < limit); row += ${rows}) {
    let count = min(${rows}, u.size - row);
    let firstQuery = list * u.size + row;
    for (var i = 0; i < ${rows}; i++) { dots[i] = 0; }
    for (var start = 0; start < u.dim; start += ${channels}) {
      let width = min(${channels}, u.dim - start);
      workgroupBarrier();
      for (var i = lane; i < min(${lanes}, u.keys - firstKey) * width; i += ${lanes}) {
        keyTile[i / width * ${channels + 1} + i % width] = k[(keyHead * u.keys + firstKey + i / width) * u.dim + start + i % width];
      }
      for (var i = lane; i < count * width; i += ${lanes}) {
        queryTile[i % width * ${rows} + i / width] = q[(firstQuery + i / width) * u.dim + start + i % width];
      }
      workgroupBarrier();
      for (var c = 0; c < width; c++) {
        let channel = keyTile[lane * ${channels + 1} + c];
        for (var i = 0; i < ${rows}; i++) { dots[i] += channel * queryTile[c * ${rows} + i]; }
      }
    }
    for (var i = 0; i < count; i++) {
      let score = dots[i] * u.scale + bias[firstQuery + i];
      let top = max(peak, score);
      total = total * exp(max(peak - top, -80)) + exp(max(score - top, -80));
      peak = top;
    }
  }
  let key = firstKey + lane;
  if (key < u.keys) {
    out[list * u.keys + key] = select(LOWEST, peak + select(0, log(max(total, 1)), u.soft != 0), key < limit);
  }
}`;

webgpu(GroupScores, (inputs, { scale, ...attrs }, gpu) => {
  const [[batch, heads, queries, dim], [, keyHeads, keys]] = [inputs.q.shape, inputs.k.shape];
  const [groups, tiles] = [queries / attrs.size, Math.ceil(keys / lanes)];
  const out = gpu.output([batch, heads, groups, keys]);
  gpu.run({
    name: 'groupScores',
    read: inputs,
    write: { out },
    ints: { ...attrs, groups, tiles, keys, dim, sharing: heads / keyHeads },
    floats: { scale },
    lanes,
    groups: batch * heads * groups * tiles,
    code,
  });
  return out;
});

webgpu(RunsAbove, ({ x }, { least, size }, gpu) => {
  const [rows, n] = x.shape;
  const out = gpu.output([rows, n, 2], 'int32');
  gpu.run({
    name: 'runsAbove',
    read: { x },
    write: { out },
    ints: { n, size },
    floats: { least },
    threads: x.size,
    code: `fn main(i: i32) {
      out[2 * i] = i % u.n * u.size;
      out[2 * i + 1] = select(0, u.size, x[i] >= u.least);
    }`,
  });
  return out;
});
