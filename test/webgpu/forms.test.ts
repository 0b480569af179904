import * as tf from '@tensorflow/tfjs';
import { expect, it } from 'vitest';
import '../../src';
import { kernelNames } from '../../src/kernels/kernel';
import { webgpuForms } from '../../src/kernels/webgpu/register';

it.each(['native', 'tensorflow', 'wasm', 'cpu'])('registers every kernel for %s', (backend) => {
  expect(kernelNames).toContain('FusedAttention');
  expect(kernelNames.filter((name) => !tf.getKernel(name, backend))).toEqual([]);
});

it('gives every kernel a WGSL form, rather than its composite one', () => {
  const isWgsl = (name) => webgpuForms.has(name) && tf.getKernel(name, 'webgpu').kernelFunc === webgpuForms.get(name);
  expect(kernelNames.filter((name) => !isWgsl(name))).toEqual([]);
});
