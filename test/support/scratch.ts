/** Vitest's global setup: one folder outside the repository for what the test processes of a run share. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export default function setup() {
  if (process.env.LONGSPAN_TEST_SCRATCH) return undefined;
  const folder = mkdtempSync(join(tmpdir(), 'longspan-test-'));
  process.env.LONGSPAN_TEST_SCRATCH = folder;
  return () => rmSync(folder, { recursive: true, force: true });
}
