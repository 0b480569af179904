/**
 * Runs the published JavaScript of tfjs-node-gpu. Its install script downloads libtensorflow and fails the whole
 * install where it cannot, so it is no dependency: LONGSPAN_TFJS_NODE names the folder of its unpacked tarball.
 */
import { existsSync } from 'node:fs';
import Module, { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { describe, it } from 'vitest';

export const gpuPackage = '@tensorflow/tfjs-node-gpu';
export const cpuPackage = '@tensorflow/tfjs-node';

const folder = process.env.LONGSPAN_TFJS_NODE && resolve(process.env.LONGSPAN_TFJS_NODE);
const require = createRequire(__filename);
const load = Module._load;

/** Skipped with a printed reason without the package, except under CI, where it fails. */
export function describeWithPackage(name, body) {
  if (folder && existsSync(join(folder, 'dist/index.js'))) return describe(name, body);
  const reason = `run \`npm pack ${gpuPackage}\`, unpack it, and set LONGSPAN_TFJS_NODE to that folder`;
  describe(name, () => {
    if (process.env.CI) {
      it('has the package', () => {
        throw new Error(`The source of tfjs-node is required under CI: ${reason}.`);
      });
    } else {
      process.stderr.write(`Skipping "${name}": ${reason}.\n`);
      it.skip(reason, () => {});
    }
  });
}

/**
 * Makes `require` find the package under each of the names in `installed`, and under no other.
 * Without a `binding` it is as after a failed download. Returns a list of the names that get asked for.
 */
export function install(installed, binding?) {
  for (const path of Object.keys(require.cache)) if (folder && path.startsWith(folder)) delete require.cache[path];
  // The package checks that the binding's file exists, so any real file does as its path.
  const bindingPath = binding ? __filename : join(__dirname, 'tfjs_binding.node');
  const dependencies = {
    [bindingPath]: binding,
    '@mapbox/node-pre-gyp': { find: () => bindingPath },
    '@tensorflow/tfjs': require('@tensorflow/tfjs'),
    '@tensorflow/tfjs-core': require('@tensorflow/tfjs-core'),
    './proto/api_pb': {},
    progress: {},
  };
  const asked = [];
  Module._load = (request, parent, ...rest) => {
    if (request === gpuPackage || request === cpuPackage) {
      asked.push(request);
      // From a folder with no node_modules above it, so that Node's own error is thrown whatever is installed here.
      return installed.includes(request) ? load(folder, parent) : load(request, new Module('/absent.js'));
    }
    const inPackage = folder && parent?.filename?.startsWith(folder);
    return inPackage && request in dependencies ? dependencies[request] : load(request, parent, ...rest);
  };
  return asked;
}

/** The package over a binding that was built against a real libtensorflow, which LONGSPAN_TFJS_BINDING names. */
export function installReal() {
  const file = process.env.LONGSPAN_TFJS_BINDING;
  if (!(file && folder)) throw new Error('The tensorflow backend needs LONGSPAN_TFJS_NODE and LONGSPAN_TFJS_BINDING.');
  if (!require('@tensorflow/tfjs').findBackendFactory('tensorflow')) install([gpuPackage], require(resolve(file)));
}
