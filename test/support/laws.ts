import { it } from 'vitest';
import { lawsOf } from '../../src/api/compare/laws';
import { describeBackends } from './backends';

export { reloaded } from '../../src/api/compare/laws';

/** Holds one attention type, with these options, to the laws on every backend. register.test.ts shows that they can fail. */
export function describeLaws(config) {
  describeBackends(`laws for ${JSON.stringify(config)}`, () => {
    for (const { name, check } of lawsOf(config)) it(name, check);
  });
}
