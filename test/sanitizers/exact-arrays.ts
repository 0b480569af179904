/**
 * Gives the sanitized addon a copy of each array, in an allocation of just its size. Tensors lie inside the pool's larger
 * buffers, where AddressSanitizer would not see an overrun.
 */
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { supportedInstructionSets } from '../../src/kernels/native/addon';

// Every instruction set now names the same file, so one of them is enough.
process.env.LONGSPAN_SIMD = supportedInstructionSets()[0];

const file = process.env.LONGSPAN_ADDON;
if (!readFileSync(file).includes('__asan_init')) throw new Error(`${file} was not built with AddressSanitizer.`);
const functions = createRequire(file)(file);

function withExactArrays(run) {
  const wrapped = (args) => {
    // An array that is given twice, as input and output, must stay one array.
    const arrays = new Set(Object.values(args).filter(ArrayBuffer.isView));
    const copies = new Map([...arrays].map((array) => [array, array.slice()]));
    run(Object.fromEntries(Object.entries(args).map(([name, value]) => [name, copies.get(value) ?? value])));
    for (const [array, copy] of copies) array.set(copy);
  };
  return Object.assign(wrapped, { exact: true });
}

for (const [name, run] of Object.entries(functions)) if (!run.exact) functions[name] = withExactArrays(run);
