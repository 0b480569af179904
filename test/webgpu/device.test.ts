import { execFile } from 'node:child_process';
import { tmpdir } from 'node:os';
import { promisify } from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { useBackend } from '../../src';
import { mayHaveGpu } from '../../src/kernels/webgpu/dawn';
import { Gpu } from '../../src/kernels/webgpu/gpu';
import { webgpuLoader } from '../../src/kernels/webgpu/loader';
import { describeWebgpu } from '../support/backends';
import { read } from '../support/reference';

function fill(code, more = {}) {
  const gpu = Gpu.of(tf.backend());
  const out = gpu.output([2]);
  gpu.run({ name: 'fill', write: { out }, threads: 2, code, ...more });
  return out;
}
const sound = 'fn main(i: i32) { out[i] = 7; }';

/** What a script prints. It must end by itself, and well. */
const run = (script, env = {}) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', '-e', `(async () => { ${script} })()`], {
    // Where Mesa's drivers are installed, they complain of a missing XDG_RUNTIME_DIR.
    env: { XDG_RUNTIME_DIR: tmpdir(), ...process.env, ...env },
    timeout: 100_000,
  });

describe('auto', () => {
  const suits = (adapter) => webgpuLoader(async () => ({ requestAdapter: async () => adapter })).suitsAuto();

  it.each([
    [{ info: { vendor: 'nvidia', architecture: 'ampere', isFallbackAdapter: false } }, true],
    [{ info: { vendor: 'google', architecture: 'swiftshader' } }, false],
    [{ info: { vendor: 'mesa', description: 'llvmpipe (LLVM 15.0.6, 256 bits)' } }, false],
    [{ info: { isFallbackAdapter: true } }, false],
    [{ isFallbackAdapter: true }, false],
    [null, false],
  ])('on finding the adapter %j, takes WebGPU: %s', async (adapter, expected) => {
    expect(await suits(adapter)).toBe(expected);
  });

  it('passes over a WebGPU that does not open, and does not open it where there can be no GPU', async () => {
    const open = vi.fn(() => Promise.reject(new Error('missing')));
    expect(await webgpuLoader(open, () => false).suitsAuto()).toBe(false);
    expect(open).not.toHaveBeenCalled();
    expect(await webgpuLoader(open).suitsAuto()).toBe(false);
  });

  it('ends on wasm, silently, in the portable build without WebGPU', async () => {
    const script = "console.log(await require('./src/portable').useBackend('auto'))";
    expect(await run(script)).toEqual({ stdout: 'wasm\n', stderr: '' });
  });
});

describeWebgpu('a process', () => {
  it.skipIf(mayHaveGpu())('gets a software adapter only by name, prints nothing of its own, and exits', async () => {
    const script = `
      const tf = require('@tensorflow/tfjs');
      const { attention, useBackend } = require('./src');
      console.log(await useBackend('auto'), await useBackend('webgpu'));
      const x = tf.ones([1, 1, 2, 1]);
      console.log(String(await attention(x, x, x).data()));
      tf.sqrt(x);`;
    expect(await run(script)).toEqual({ stdout: 'native webgpu\n1,1\n', stderr: '' });
  });
});

describeWebgpu('a failure', () => {
  // These tests end their devices, so the one that holds everyone's compiled shaders is set aside.
  let shared: tf.KernelBackend;
  beforeAll(() => {
    shared = tf.engine().registry.webgpu;
    delete tf.engine().registry.webgpu;
  });
  afterAll(async () => {
    tf.engine().registry.webgpu = shared;
    await useBackend('webgpu');
  });

  it('in a shader rejects every read from then on, until the backend is started again', async () => {
    const reads = [fill(sound), fill('fn main(i: i32) { out[i] = nothing; }')].map((x) => x.data());
    for (const { reason } of await Promise.allSettled(reads)) expect(reason.message).toMatch(/WebGPU failed.*nothing/s);
    expect(() => fill(sound)).toThrow(/useBackend\('webgpu'\)/);
    await useBackend('webgpu');
    expect([...(await read(fill(sound)))]).toEqual([7, 7]);
  });

  it('of validation is reported: workgroups have the default limits', async () => {
    await expect(fill(sound, { lanes: 512 }).data()).rejects.toThrow(/WebGPU failed.*256/s);
  });

  it('of the device is reported, also after a stock kernel', async () => {
    const x = tf.sqrt(tf.tensor([4, 9]));
    tf.backend().device.destroy();
    await expect(x.data()).rejects.toThrow(/WebGPU failed/);
  });

  it('to keep to a limit is refused at once, and harms nothing', async () => {
    const many = Object.fromEntries(Array.from({ length: 8 }, (_, i) => [`x${i}`, tf.scalar(i)]));
    expect(() => fill(sound, { read: many })).toThrow(/fill binds 9 tensors, but the limit is 8/);
    expect(() => tf.fill([2 ** 20, 2 ** 14], 1)).toThrow(/takes 65536 MiB, but this GPU allows/);
    expect(() => fill(sound).dataSync()).toThrow(/await tensor.data\(\)/);
    expect([...(await read(fill(sound)))]).toEqual([7, 7]);
  });
});
