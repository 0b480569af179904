import * as tf from '@tensorflow/tfjs';
import { describe, expect, it } from 'vitest';
import { backendInfo, useBackend } from '../../src';
import { cpuQuota } from '../../src/kernels/native/threads';
import { gatherRows } from '../../src/ops/rows';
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
