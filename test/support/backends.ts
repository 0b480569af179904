/** Runs one suite on every backend. */
import * as tf from '@tensorflow/tfjs';
import { beforeAll, describe, it } from 'vitest';
import { useBackend } from '../../src';
import { messageOf } from '../../src/data/options';
import { tiling } from '../../src/kernels/composite/register';
import { loadAddon, supportedInstructionSets } from '../../src/kernels/native/addon';

tf.env().set('PROD', true); // silences the stock cpu backend's advertisement

const usualTile = tiling.elements;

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
    body('native');
  });
}

/**
 * Calls `body(backend)` inside a suite for each backend.
 * `LONGSPAN_TEST_BACKENDS=native,cpu` narrows the backends, and `LONGSPAN_SIMD` the instruction sets.
 * @param everyInstructionSet Repeats `native` for each build that this CPU can run.
 */
export function describeBackends(name, body, { everyInstructionSet = false } = {}) {
  for (const backend of process.env.LONGSPAN_TEST_BACKENDS?.split(',') ?? ['native', 'wasm', 'cpu']) {
    if (backend === 'native') {
      const { sets } = instructionSets();
      const repeat = everyInstructionSet && !process.env.LONGSPAN_SIMD && sets.length > 0;
      for (const set of repeat ? sets : [undefined])
        describeNative(`${name} on native${set ? ` (${set})` : ''}`, body, set);
      continue;
    }
    describe(`${name} on ${backend}`, () => {
      beforeAll(async () => {
        await useBackend(backend);
        // On cpu, composite kernels take the smallest tiles, so that small cases cover the joins between them.
        tiling.elements = backend === 'cpu' ? 1 : usualTile;
      });
      body(backend);
    });
  }
}
