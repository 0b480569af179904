/** Access to real data sets, which cannot be redistributed and so live in the folder that LONGSPAN_DATA names. */
import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { describeNeeding } from './needs';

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
  const missing = relativePaths.filter((relative) => dataPath(relative) === undefined);
  const reason = missing.length > 0 && `set LONGSPAN_DATA to a folder that holds ${missing.join(', ')}`;
  describeNeeding(name, reason, () => body(...paths));
}
