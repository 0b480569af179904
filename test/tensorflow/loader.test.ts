import util from 'node:util';
import * as tf from '@tensorflow/tfjs';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { useBackend } from '../../src';
import { backendLoaders } from '../../src/kernels/backends';
import { tensorflowLoader } from '../../src/kernels/tensorflow';
import { standInBinding } from './binding';
import { cpuPackage, describeWithPackage, gpuPackage, install } from './package';

tf.env().set('PROD', true);
const usualLoader = backendLoaders.tensorflow;

beforeEach(() => useBackend('cpu'));
afterEach(() => {
  if (tf.findBackendFactory('tensorflow')) tf.removeBackend('tensorflow');
  backendLoaders.tensorflow = usualLoader;
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
});

describe('the tensorflow backend without its package', () => {
  it('says what to install', async () => {
    install([]);
    await expect(useBackend('tensorflow')).rejects.toThrow(/neither .* is installed. Run `npm install @tensorflow/);
    expect(tf.getBackend()).toBe('cpu');
  });

  it('is passed over by auto, even beside a GPU', async () => {
    install([]);
    expect(await tensorflowLoader(() => true).suitsAuto()).toBe(false);
  });

  it('is not even looked for by auto when no GPU is visible', async () => {
    vi.stubEnv('CUDA_VISIBLE_DEVICES', '-1');
    const asked = install([]);
    expect(await useBackend('auto')).not.toBe('tensorflow');
    expect(asked).toEqual([]);
  });
});

describeWithPackage('loading tfjs-node', () => {
  it.each([
    [[gpuPackage, cpuPackage], [gpuPackage]],
    [[cpuPackage], [gpuPackage, cpuPackage]],
  ])('takes the first of %j', async (installed, expected) => {
    const asked = install(installed, standInBinding({ gpu: false }));
    expect(await useBackend('tensorflow')).toBe('tensorflow');
    expect(asked).toEqual(expected);
    expect(tf.tidy(() => tf.add([1, 2], 3).arraySync())).toEqual([4, 5]);
  });

  it('reports a missing binding, and stays on the backend that it was on', async () => {
    install([gpuPackage]);
    await expect(useBackend('tensorflow')).rejects.toThrow(/did not load \(.*tfjs_binding.node.*npm rebuild/);
    expect(tf.getBackend()).toBe('cpu');
  });

  it('reports a binding that fails to start', async () => {
    vi.spyOn(console, 'warn').mockImplementation(() => {});
    const isUsingGpuDevice = () => {
      throw new Error('no context');
    };
    install([gpuPackage], { ...standInBinding({ gpu: true }), isUsingGpuDevice });
    await expect(useBackend('tensorflow')).rejects.toThrow(/binding failed to start/);
    expect(tf.getBackend()).toBe('cpu');
  });

  it.each([
    ['a GPU', standInBinding({ gpu: true }), /^$/],
    ['no GPU', standInBinding({ gpu: false }), /Not tensorflow.*CUDA 11.2 and cuDNN 8.1.*CUDA 12/],
    ['no binding', undefined, /Not tensorflow.*npm rebuild/],
  ])('is taken by auto, or passed over with the reason, given %s', async (given, binding, said) => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    vi.stubEnv('NVIDIA_TF32_OVERRIDE', undefined);
    install([gpuPackage], binding);
    backendLoaders.tensorflow = tensorflowLoader(() => true);
    expect((await useBackend('auto')) === 'tensorflow').toBe(given === 'a GPU');
    expect(warn.mock.calls.filter(([text]) => text.startsWith?.('longspan')).join()).toMatch(said);
    expect(process.env.NVIDIA_TF32_OVERRIDE).toBe('0');
  });

  it('works without the functions that Node 23 removed', async () => {
    for (const name of Object.keys(util)) if (/^is[A-Z]/.test(name) && name !== 'isDeepStrictEqual') delete util[name];
    install([gpuPackage], standInBinding({ gpu: true }));
    await useBackend('tensorflow');
    const best = tf.tidy(() => tf.topk(tf.concat([tf.tensor([1, 5]), tf.tensor([3])]), 2).values.arraySync());
    expect(best).toEqual([5, 3]);
  });
});
