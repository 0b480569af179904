import { FlatIndices, LowerBound, SortIndices, TakeIndices } from '../definitions/selection';
import type * as tf from '../tf';
import { asBits } from './program';
import { webgpu } from './register';

/** Maps bits to whole numbers in the order of their values, infinities included. The two zeros are equal. */
const orderedCode = `fn ordered(bits: u32) -> i32 {
  return select(i32(bits), -i32(bits & 0x7fffffffu), u.isFloat != 0 && i32(bits) < 0);
}`;
const isFloat = (x: tf.Tensor) => x.dtype === 'float32';

/** The length of the runs that are sorted by counting. */
const firstRun = 32;

// A merge sort with a thread for each entry, which finds its own place: first by counting in a short run, then by a
// binary search of the neighbouring run. An entry that falls past `count` in any run is out for good.
webgpu(SortIndices, ({ x }, { count, descending }, gpu) => {
  const [rows, n] = x.shape;
  const out = gpu.output([rows, count], 'int32');
  const place = `fn place(row: i32, start: i32, rank: i32, key: i32, index: i32) {
    if (rank >= u.count) { return; }
    if (u.last != 0) {
      indices[row * u.count + rank] = index;
    } else {
      keys[row * u.n + start + rank] = key;
      indices[row * u.n + start + rank] = index;
    }
  }`;
  const scratch = () => gpu.output([rows, n > firstRun ? n : 0], 'int32');
  let [from, to] = [0, 1].map(() => ({ keys: scratch(), indices: scratch() }));
  const into = (run: number) => (run >= n ? { ...to, indices: out } : to);
  gpu.run({
    name: 'sortRuns',
    read: { x: asBits(x) },
    write: into(firstRun),
    ints: { n, count, last: firstRun >= n, isFloat: isFloat(x), flip: descending ? -1 : 0 },
    threads: x.size,
    code: `${orderedCode} ${place}
      fn main(i: i32) {
        let row = i / u.n;
        let index = i % u.n;
        let start = index - index % ${firstRun};
        let key = ordered(x[i]) ^ u.flip;
        var rank = 0;
        for (var j = start; j < min(start + ${firstRun}, u.n); j++) {
          let other = ordered(x[row * u.n + j]) ^ u.flip;
          rank += i32(other < key || (other == key && j < index));
        }
        place(row, start, rank, key, index);
      }`,
  });
  for (let run = firstRun; run < n; run *= 2) {
    [from, to] = [to, from];
    gpu.run({
      name: 'mergeRuns',
      read: { runKeys: from.keys, runIndices: from.indices },
      write: into(2 * run),
      ints: { n, count, last: 2 * run >= n, run },
      threads: x.size,
      code: `${place}
        fn main(i: i32) {
          let row = i / u.n;
          let rank = i % u.n % u.run;
          if (rank >= u.count) { return; }
          let own = i % u.n - rank;
          let other = own ^ u.run;
          let key = runKeys[i];
          var low = 0;
          var high = min(min(u.run, u.count), u.n - other);
          while (low < high) {
            let middle = (low + high) / 2;
            let found = runKeys[row * u.n + other + middle];
            if (found < key || (found == key && other < own)) { low = middle + 1; } else { high = middle; }
          }
          place(row, min(own, other), rank + low, key, runIndices[i]);
        }`,
    });
  }
  return out;
});

webgpu(LowerBound, ({ sorted, values }, _, gpu) => {
  const [[, n], [, m]] = [sorted.shape, values.shape];
  const out = gpu.output(values.shape, 'int32');
  gpu.run({
    name: 'lowerBound',
    read: { sorted: asBits(sorted), values: asBits(values) },
    write: { out },
    ints: { n, m, isFloat: isFloat(sorted) },
    threads: out.size,
    code: `${orderedCode}
      fn main(i: i32) {
        let key = ordered(values[i]);
        var low = 0;
        var high = u.n;
        while (low < high) {
          let middle = (low + high) / 2;
          if (ordered(sorted[i / u.m * u.n + middle]) < key) { low = middle + 1; } else { high = middle; }
        }
        out[i] = low;
      }`,
  });
  return out;
});

webgpu(TakeIndices, ({ x, ids }, _, gpu) => {
  const [[, n], [, m]] = [x.shape, ids.shape];
  const out = gpu.output(ids.shape, 'int32');
  gpu.run({
    name: 'takeIndices',
    read: { x, ids },
    write: { out },
    ints: { n, m },
    threads: out.size,
    code: `fn main(i: i32) {
      if (ids[i] >= 0 && ids[i] < u.n) { out[i] = x[i / u.m * u.n + ids[i]]; } else { out[i] = -1; }
    }`,
  });
  return out;
});

webgpu(FlatIndices, ({ ids }, { n }, gpu) => {
  const [, m] = ids.shape;
  const out = gpu.output(ids.shape, 'int32');
  gpu.run({
    name: 'flatIndices',
    read: { ids },
    write: { out },
    ints: { n, m },
    threads: out.size,
    code: 'fn main(i: i32) { out[i] = select(-1, i / u.m * u.n + ids[i], ids[i] >= 0 && ids[i] < u.n); }',
  });
  return out;
});
