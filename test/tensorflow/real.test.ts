/** It needs a binding that is built by hand, so CI leaves it out: see docs/backends.md. */
import { describe, expect, it } from 'vitest';
import { useBackend } from '../../src';
import { runs } from '../support/ten-steps';
import { installReal } from './package';

const binding = process.env.LONGSPAN_TFJS_BINDING;
if (!binding) process.stderr.write('Skipping "ten training steps on libtensorflow": set LONGSPAN_TFJS_BINDING.\n');

describe.runIf(binding)('ten training steps on libtensorflow', () => {
  it.each(Object.keys(runs))('match native for %s', async (name) => {
    installReal();
    await useBackend('native');
    const expected = await runs[name]();
    await useBackend('tensorflow');
    expect(await runs[name]()).toEqual(expected.map((value) => expect.closeTo(value, 3)));
  });
});
