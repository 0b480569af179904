import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { useBackend } from '../../src';
import { describeWebgpu } from '../support/backends';
import { risesInStep } from '../support/step-calls';
import { runs } from '../support/ten-steps';

const onNative = new Map();

describeWebgpu('ten training steps', () => {
  describe.each([false, true])('with the CPU hand-off set to %s', (handOff) => {
    it.each(Object.keys(runs))('match native for %s, with no synchronous read', async (name) => {
      if (!onNative.has(name)) {
        await useBackend('native');
        onNative.set(name, await runs[name]());
        await useBackend('webgpu');
      }
      tf.env().set('WEBGPU_CPU_FORWARD', handOff);
      const reads = vi.spyOn(tf.Tensor.prototype, 'dataSync');
      try {
        const [actual, expected] = [await runs[name](), onNative.get(name)];
        expect(reads).not.toHaveBeenCalled();
        expect(actual).toHaveLength(expected.length);
        const difference = Math.max(...actual.map((value, i) => Math.abs(value - expected[i])));
        if (process.env.LONGSPAN_TEST_VERBOSE) process.stderr.write(`${name}: differs by ${difference}\n`);
        expect(difference).toBeLessThan(1e-3);
      } finally {
        reads.mockRestore();
      }
    });
  });
});

describeWebgpu('a step of the default SASRec', () => {
  it('takes fewer than 150 dispatches', async () => {
    const pass = tf.backend().device.createCommandEncoder().beginComputePass();
    pass.end();
    const dispatch = vi.spyOn(Object.getPrototypeOf(pass), 'dispatchWorkgroups');
    onTestFinished(() => void dispatch.mockRestore());
    const [dispatches] = await risesInStep(() => [dispatch.mock.calls.length]);
    expect(dispatches).toBeGreaterThan(0);
    expect(dispatches).toBeLessThan(150);
  });
});
