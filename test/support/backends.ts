/** Runs one suite on every backend. */
import { existsSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { afterAll, beforeAll, beforeEach, describe, it } from 'vitest';
import { useBackend } from '../../src';
import { messageOf } from '../../src/data/options';
import { tiling } from '../../src/kernels/composite/register';
import { loadAddon, supportedInstructionSets } from '../../src/kernels/native/addon';
import { mayHaveGpu } from '../../src/kernels/webgpu/dawn';
import { installReal } from '../tensorflow/package';

tf.env().set('PROD', true); // silences the stock cpu backend's advertisement

const usualTile = tiling.elements;
const backends = process.env.LONGSPAN_TEST_BACKENDS?.split(',') ?? ['native', 'wasm', 'cpu', 'webgpu'];

function instructionSets() {
  try {
    return { sets: supportedInstructionSets() };
  } catch (error) {
    return { sets: [], missing: messageOf(error) };
  }
}

/** A suite that needs the addon. Without it the suite is skipped with a printed reason, except under CI. */
export function describeNative(name, body, instructionSet?) {
  describe(name, () => {
    const { sets, missing } = instructionSets();
    if (missing && !process.env.CI) {
      process.stderr.write(`Skipping "${name}": ${missing}.\n`);
      it.skip(missing, () => {});
      return;
    }
    beforeAll(async () => {
      await useBackend('native');
      const chosen = process.env.LONGSPAN_SIMD;
      process.env.LONGSPAN_SIMD = instructionSet ?? chosen ?? sets[0];
      tf.backend().addon = loadAddon();
      if (chosen === undefined) delete process.env.LONGSPAN_SIMD;
      else process.env.LONGSPAN_SIMD = chosen;
    });
    afterAll(() => {
      if (instructionSet) tf.findBackend('native').addon = loadAddon();
    });
    body('native');
  });
}

/** Where Chromium and Chrome keep SwiftShader, a Vulkan driver that runs on the CPU. */
const softwareDriver = ['/usr/lib/chromium', '/usr/lib64/chromium-browser', '/opt/google/chrome']
  .map((folder) => `${folder}/vk_swiftshader_icd.json`)
  .find(existsSync);
if (softwareDriver && !mayHaveGpu()) process.env.VK_ICD_FILENAMES ??= softwareDriver;

/**
 * A suite on WebGPU, with tfjs's hand-off of small tensors to the CPU switched off so that the shaders really run.
 * Without a GPU or SwiftShader it is skipped with a printed reason, except under CI.
 */
export function describeWebgpu(name, body) {
  describe.runIf(backends.includes('webgpu'))(`${name} on webgpu`, () => {
    if (!mayHaveGpu() && !process.env.VK_ICD_FILENAMES && !process.env.CI) {
      const reason = 'there is no GPU; install chromium, or point VK_ICD_FILENAMES at a vk_swiftshader_icd.json';
      process.stderr.write(`Skipping "${name}": ${reason}.\n`);
      it.skip(reason, () => {});
      return;
    }
    const start = async () => {
      await useBackend('webgpu');
      tf.env().set('WEBGPU_CPU_FORWARD', false);
      tiling.elements = usualTile;
    };
    beforeAll(start);
    // A shader error ends its device, and the next test should not fail for that.
    beforeEach(start);
    body('webgpu');
  });
}

/**
 * Calls `body(backend)` inside a suite for each backend.
 * `LONGSPAN_TEST_BACKENDS=native,cpu` narrows the backends, and `LONGSPAN_SIMD` the instruction sets.
 * @param everyInstructionSet Repeats `native` for each build that this CPU can run.
 */
export function describeBackends(name, body, { everyInstructionSet = false } = {}) {
  for (const backend of backends) {
    if (backend === 'native') {
      const { sets } = instructionSets();
      const repeat = everyInstructionSet && !process.env.LONGSPAN_SIMD && sets.length > 0;
      for (const set of repeat ? sets : [undefined])
        describeNative(`${name} on native${set ? ` (${set})` : ''}`, body, set);
      continue;
    }
    if (backend === 'webgpu') {
      describeWebgpu(name, body);
      continue;
    }
    describe(`${name} on ${backend}`, () => {
      beforeAll(async () => {
        if (backend === 'tensorflow') installReal();
        await useBackend(backend);
        // On cpu, composite kernels take the smallest tiles, so that small cases cover the joins between them.
        tiling.elements = backend === 'cpu' ? 1 : usualTile;
      });
      afterAll(() => {
        tiling.elements = usualTile;
      });
      body(backend);
    });
  }
}
