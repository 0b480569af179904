/** Access to real data sets, which cannot be redistributed and so live in the folder that LONGSPAN_DATA names. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { describe, it } from 'vitest';

/** The absolute path of a file or folder under LONGSPAN_DATA, or `undefined` if it is not there. */
export function dataPath(relative: string): string | undefined {
  const root = process.env.LONGSPAN_DATA;
  if (!root) return undefined;
  const path = resolve(root, relative);
  return existsSync(path) ? path : undefined;
}

/**
 * A suite that needs real data. Without it the suite is skipped with a printed reason, except under CI, where it fails.
 * @param body Receives the absolute form of each of `relativePaths`. It is not called when any is missing.
 */
export function describeWithData(name: string, relativePaths: string[], body: (...paths: string[]) => void): void {
  const paths = relativePaths.flatMap((relative) => dataPath(relative) ?? []);
  if (paths.length === relativePaths.length) {
    describe(name, () => body(...paths));
    return;
  }
  const missing = relativePaths.filter((relative) => dataPath(relative) === undefined);
  const reason = `set LONGSPAN_DATA to a folder that holds ${missing.join(', ')}`;
  describe(name, () => {
    if (process.env.CI) {
      it('has its data', () => {
        throw new Error(`Real data is required under CI: ${reason}.`);
      });
    } else {
      // The test runner hides console output from a file whose tests are all skipped.
      process.stderr.write(`Skipping "${name}": ${reason}.\n`);
      it.skip(reason, () => {});
    }
  });
}
