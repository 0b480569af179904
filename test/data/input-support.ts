/** Scratch files, and the plainest reader of tables. */
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { zipSync } from 'fflate';
import { onTestFinished } from 'vitest';
import { parseTable } from '../../src/data/input/parse';

export function folderWith(files: Record<string, string | Uint8Array>): string {
  const folder = mkdtempSync(join(tmpdir(), 'longspan-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, contents] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), contents);
  }
  return folder;
}

export const fileWith = (name: string, contents: string | Uint8Array) => join(folderWith({ [name]: contents }), name);

export function zipOf(files: Record<string, string | Uint8Array>, options = {}): Buffer {
  const members = Object.entries(files).map(([name, contents]) => [name, Buffer.from(contents)]);
  return Buffer.from(zipSync(Object.fromEntries(members), options));
}

export function allRows() {
  const rows = [];
  return { visit: (cells, line) => rows.push({ cells, line }), finish: () => rows };
}

export const rowsOf = (input: string | Uint8Array, options = {}) =>
  parseTable('test', input, { source: 'f.csv', ...options }, allRows);
