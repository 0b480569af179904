/**
 * Finding what lies beside the package's code. A bundler moves that code, and fails on an optional package that is not
 * installed, so nothing here may look like an import to one.
 */
import { existsSync } from 'node:fs';
import Module from 'node:module';
import { join, resolve } from 'node:path';

const ownFolder = typeof __dirname === 'string' ? join(__dirname, '..', '..') : undefined;

/** Whether this file is where the package put it, rather than in a bundle. */
export const isInPlace = ownFolder !== undefined && existsSync(join(ownFolder, 'native', 'detect'));

const requireFrom = (file: string): NodeJS.Require => Reflect.get(Module, 'createRequire')(file);

/** The first result of `use` that does not throw, resolving from this file, the main script and the current folder. */
function fromAnywhere<T>(use: (require: NodeJS.Require) => T): T {
  const here = ownFolder && join(ownFolder, 'package.json');
  const places = isInPlace ? [here] : [process.argv[1], join(process.cwd(), 'package.json')];
  let failure: unknown;
  for (const place of places) {
    try {
      if (place) return use(requireFrom(resolve(place)));
    } catch (error) {
      if (!String((error as NodeJS.ErrnoException).code).endsWith('MODULE_NOT_FOUND')) throw error;
      failure ??= error;
    }
  }
  throw failure;
}

/** `require` for an optional package or an addon. */
export const requireInstalled = <Exports>(name: string): Exports => fromAnywhere((require) => require(name));

/** The folder that holds `prebuilds` or `build`, if it can be found. */
export function packageFolder(): string | undefined {
  if (process.env.LONGSPAN_ROOT) return resolve(process.env.LONGSPAN_ROOT);
  try {
    return isInPlace
      ? ownFolder
      : join(
          fromAnywhere((require) => require.resolve('longspan/package.json')),
          '..',
        );
  } catch {
    return undefined;
  }
}

/** The folder of tfjs's .wasm files, as seen from the package. */
export function wasmFolder(): string | undefined {
  try {
    const beside = requireFrom(join(packageFolder() ?? process.cwd(), 'package.json'));
    return join(beside.resolve('@tensorflow/tfjs-backend-wasm'), '..');
  } catch {
    return undefined;
  }
}
