/** What the current backend computes on. */
import { spawnSync } from 'node:child_process';
import * as tf from '@tensorflow/tfjs';
import type { WebGPUBackend } from '@tensorflow/tfjs-backend-webgpu';
import { isSoftware } from '../src/kernels/webgpu/loader';

export const backends = ['native', 'webgpu', 'tensorflow', 'wasm'] as const;
export type BenchBackend = (typeof backends)[number];

export interface Device {
  adapter?: string;
  /** Set when a backend meant for a GPU is running on the CPU. */
  caveat?: string;
}

function webgpuDevice(): Device {
  const info = (tf.backend() as WebGPUBackend).device.adapterInfo;
  const adapter = [info.vendor, info.architecture, info.device, info.description].filter(Boolean).join(', ');
  if (!isSoftware({ info })) return { adapter };
  return { adapter, caveat: 'Software adapter: these timings are not GPU figures.' };
}

function tensorflowDevice(): Device {
  if (!Reflect.get(tf.backend(), 'isUsingGpuDevice')) {
    return { adapter: 'none', caveat: 'TensorFlow is running on the CPU: these timings are not GPU figures.' };
  }
  // The binding does not say which GPU it took, so all are listed.
  const { status, stdout } = spawnSync('nvidia-smi', ['--query-gpu=name', '--format=csv,noheader'], {
    encoding: 'utf8',
  });
  return { adapter: status === 0 ? stdout.trim().split(/\r?\n/).join(' or ') : 'a CUDA GPU' };
}

export function describeDevice(backend: BenchBackend): Device {
  if (backend === 'webgpu') return webgpuDevice();
  return backend === 'tensorflow' ? tensorflowDevice() : {};
}
