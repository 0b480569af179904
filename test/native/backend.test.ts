import { execFile } from 'node:child_process';
import { totalmem } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { attention, backendInfo, useBackend } from '../../src';
import { cpuQuota } from '../../src/kernels/native/threads';
import { linear } from '../../src/ops/feed-forward';
import { gatherRows, scatterRows } from '../../src/ops/rows';
import { describeNative } from '../support/backends';

describeNative('the native backend', () => {
  const pooled = (value) => tf.fill([50, 100], value);
  const storageOf = (tensor) => tf.backend().values(tensor).buffer;

  it('reuses the memory of a disposed tensor', () => {
    const first = pooled(1);
    const storage = storageOf(first);
    first.dispose();
    expect(storageOf(pooled(2))).toBe(storage);
  });

  it('never recycles what dataSync or an aliasing stock kernel holds', () => {
    const source = pooled(1);
    const holders = [
      source.dataSync(),
      tf.complex(source, source),
      tf.stridedSlice(source, [1, 0], [40, 100], [1, 1]),
      tf.unstack(source)[3],
      tf.tidy(() => tf.split(tf.reshape(source, [-1]), [4, 4996])[0]),
    ];
    const [values, complex, ...views] = holders;
    source.dispose();
    const overwriting = [2, 3, 4].map(pooled);
    expect(values.buffer.byteLength).toBe(4 * 5000);
    for (const held of [values, tf.real(complex).dataSync(), ...views.map((view) => view.dataSync())]) {
      expect(held.every((value) => value === 1)).toBe(true);
    }
    tf.dispose(overwriting);
  });

  it('turns a bad index or size into an error, and frees the output', () => {
    const table = tf.ones([3, 2]);
    const before = tf.backend().numDataIds();
    for (const id of [3, -2]) expect(() => gatherRows(table, Int32Array.of(0, id))).toThrow(/outside the range 0 to 2/);
    expect(tf.backend().numDataIds()).toBe(before);
    const { call } = tf.backend().addon;
    const [x, out] = [new Float32Array(6), new Float32Array(2)];
    expect(() => call('sum', { x, out, outer: 2, n: 4, inner: 1 })).toThrow(
      /"x" has 6 elements, but its shape needs 8/,
    );
    expect(() => call('sum', { x: new Int32Array(6), out, outer: 2, n: 3, inner: 1 })).toThrow(/"x" must be float32/);
    expect(() => call('sum', { x, out, outer: -1, n: 3, inner: 1 })).toThrow(/"outer" must be a whole number/);
    expect(() => call('sum', { x, out, outer: 2 ** 30, n: 2 ** 30, inner: 2 ** 30 })).toThrow(/fewer than 2\^31/);
  });

  it('is what auto chooses, and says how it runs', async () => {
    expect(await useBackend('auto')).toBe('native');
    expect(backendInfo()).toEqual({
      backend: 'native',
      instructionSet: expect.any(String),
      threads: expect.any(Number),
    });
  });

  it('stays current when another backend is refused', async () => {
    await expect(useBackend('cuda')).rejects.toThrow(/must be one of auto, native/);
    await expect(useBackend('webgl')).rejects.toThrow(/Cannot use the webgl backend/);
    expect(tf.getBackend()).toBe('native');
  });
});

describeNative('the limits of the addon', () => {
  const side = 2 ** 16;
  const [column, row] = [(dtype?) => tf.ones([side, 1], dtype), (dtype?) => tf.ones([1, side / 2], dtype)];

  function expectRefusal(compute, message) {
    const before = tf.backend().numDataIds();
    expect(() => tf.tidy(compute)).toThrow(message);
    expect(tf.backend().numDataIds()).toBe(before);
  }

  it.each([
    ['a broadcast sum', () => tf.add(column(), row())],
    ['a broadcast sum of integers', () => tf.add(column('int32'), row('int32'))],
    ['a comparison', () => tf.less(column(), row())],
    ['a product', () => tf.matMul(column(), row())],
    ['a linear layer', () => linear(column(), column())],
    ['tiling', () => tf.tile(row('int32'), [side, 1])],
    ['padding', () => tf.pad(tf.ones([1]), [[0, 2 ** 32]])],
    ['gathering', () => gatherRows(row(), new Int32Array(side))],
    ['scattering', () => scatterRows(row(), tf.zeros([1], 'int32'), side)],
    ['attention', () => attention(tf.ones([1, 1, side, 1]), tf.ones([1, 1, 1, 1]), tf.ones([1, 1, 1, side]))],
  ])('refuses 2^31 elements from %s', (_, compute) => expectRefusal(compute, /fewer than 2\^31 elements/));

  it.each(['int32', 'bool'])('refuses %s where it needs floats, and floats where it needs indices', (dtype) => {
    const [wrong, right] = [tf.ones([1, 1, 2, 2], dtype), tf.ones([1, 1, 2, 2])];
    expectRefusal(() => attention(right, wrong, right), /float32/);
    expectRefusal(() => linear(tf.ones([2, 2]), tf.ones([2, 2], dtype)), /float32/);
    expectRefusal(() => gatherRows(tf.ones([2, 2]), tf.ones([2])), /int32/);
  });

  it('gives the right answers for empty tensors', () => {
    const valuesOf = (tensor) => [tensor.shape, [...tensor.dataSync()]];
    expect(valuesOf(linear(tf.ones([2, 0]), tf.ones([1, 0]), tf.fill([1], 3)))).toEqual([
      [2, 1],
      [3, 3],
    ]);
    expect(valuesOf(linear(tf.ones([0, 2]), tf.ones([3, 2])))).toEqual([[0, 3], []]);
    expect(valuesOf(gatherRows(tf.ones([0, 2]), Int32Array.of(-1)))).toEqual([
      [1, 2],
      [0, 0],
    ]);
    expect(valuesOf(scatterRows(tf.ones([0, 2]), tf.zeros([0], 'int32'), 1))).toEqual([
      [1, 2],
      [0, 0],
    ]);
  });

  it('refuses an empty tensor whose other sizes would take gigabytes of scratch', () => {
    const [x, out] = [new Float32Array(), new Float32Array()];
    const args = { x, out, rows: 0, dim: 2 ** 31 - 1, seed: 0, rate: 0.5 };
    expect(() => tf.backend().addon.call('dropout', args)).toThrow(/other sizes of an empty tensor/);
  });

  // These reserve 8 GiB of addresses and touch a few pages. A system may refuse to reserve more than it has.
  const roomy = it.runIf(totalmem() > 10 * 2 ** 30);

  roomy('reaches the end of the largest tensor', () => {
    const backend = tf.backend();
    const table = tf.engine().makeTensorFromTensorInfo(backend.allocate([2 ** 29 - 1, 4]));
    expect(backend.values(table).length).toBe(2 ** 31 - 4);
    backend.values(table).set([1, 2, 3, 4], 2 ** 31 - 8);
    expect(gatherRows(table, Int32Array.of(2 ** 29 - 2)).arraySync()).toEqual([[1, 2, 3, 4]]);
    expect(tf.slice(table, [2 ** 29 - 2, 1], [1, 2]).arraySync()).toEqual([[2, 3]]);
    table.dispose();
  });

  roomy('refuses an input of 2^31 elements', () => {
    const huge = tf.tensor(new Float32Array(2 ** 31), [2 ** 29, 4]);
    for (const compute of [() => gatherRows(huge, Int32Array.of(0)), () => tf.sum(huge), () => tf.exp(huge)])
      expectRefusal(compute, /2\^31|from 0 to 2147483647/);
    huge.dispose();
  });
});

describeNative('worker threads', () => {
  it('train side by side as one does alone, while another is terminated in a kernel', async () => {
    const env = { ...process.env, LONGSPAN_THREADS: '2' };
    const { stdout } = await promisify(execFile)(process.execPath, [join(__dirname, 'worker-threads.cjs')], { env });
    const { terminated, results, alone } = JSON.parse(stdout);
    expect([terminated, alone.backend]).toEqual([1, 'native']);
    expect(alone.losses[1]).toBeLessThan(alone.losses[0]);
    expect(results).toEqual([alone, alone]);
  });
});

describe('cpuQuota', () => {
  it.each([
    [{}, Infinity],
    [{ '/proc/self/cgroup': '0::/\n', '/sys/fs/cgroup/cpu.max': 'max 100000\n' }, Infinity],
    [{ '/proc/self/cgroup': '0::/\n', '/sys/fs/cgroup/cpu.max': '250000 100000\n' }, 2.5],
    [
      {
        '/proc/self/cgroup': '0::/a/b\n',
        '/sys/fs/cgroup/a/b/cpu.max': '800000 100000',
        '/sys/fs/cgroup/a/cpu.max': '300000 100000',
      },
      3,
    ],
    [
      {
        '/proc/self/cgroup': '4:memory:/x\n3:cpu,cpuacct:/x\n',
        '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us': '50000\n',
        '/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us': '100000\n',
      },
      0.5,
    ],
    [
      {
        '/proc/self/cgroup': '3:cpu:/\n',
        '/sys/fs/cgroup/cpu/cpu.cfs_quota_us': '-1\n',
        '/sys/fs/cgroup/cpu/cpu.cfs_period_us': '100000\n',
      },
      Infinity,
    ],
  ])('reads %j as %d cores', (files, cores) => expect(cpuQuota((path) => files[path] ?? '')).toBe(cores));
});
