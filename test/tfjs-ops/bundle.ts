/** Bundles the specs that @tensorflow/tfjs-core ships, which Node cannot load as they are, with our backend. */
import { readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';

const dist = dirname(require.resolve('@tensorflow/tfjs-core'));

/** The rest test input and output, the platform, and the registry of backends: none of them runs a kernel. */
const wanted = /^(ops|optimizers|public)[\\/].*_test\.js$|^(tensor|gradients|variable|tape|debug_mode)_test\.js$/;

/** Writes a script that takes a `Request` as its argument. */
export async function bundleSpecs(outfile: string): Promise<void> {
  const specs = readdirSync(dist, { recursive: true, encoding: 'utf8' }).filter((file) => wanted.test(file));
  const load = (file: string) => `require(${JSON.stringify(join(dist, file))})`;
  await build({
    stdin: {
      contents: `require('./runner').main(${load('jasmine_util.js')}, () => [${specs.sort().map(load)}]);`,
      resolveDir: __dirname,
    },
    outfile,
    bundle: true,
    platform: 'node',
    // The specs import tfjs-core's ES modules by path. Our imports must reach the same files, or there are two copies.
    mainFields: ['module', 'main'],
    // tfjs does not list its specs among the files that have side effects.
    ignoreAnnotations: true,
    // The addon is found relative to its loader.
    define: { __dirname: JSON.stringify(join(__dirname, '..', '..', 'src', 'kernels', 'native')) },
    logLevel: 'error',
  });
}
