import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { describe, it } from 'vitest';

const onPath = ['chromium', 'chromium-browser', 'google-chrome'].flatMap((name) =>
  (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, name)),
);
const executablePath = process.env.LONGSPAN_CHROMIUM || onPath.find(existsSync);

/** Skipped with a printed reason without a browser, except under CI, where it fails. */
export function describeWithChromium(name, body) {
  if (executablePath) return describe(name, body);
  const reason = 'install chromium, or set LONGSPAN_CHROMIUM to its path';
  describe(name, () => {
    if (process.env.CI) {
      it('has a browser', () => {
        throw new Error(`A browser is required under CI: ${reason}.`);
      });
    } else {
      process.stderr.write(`Skipping "${name}": ${reason}.\n`);
      it.skip(reason, () => {});
    }
  });
}

/** Headless, with SwiftShader as its WebGPU adapter whatever the machine has. */
export function launch() {
  return chromium.launch({
    executablePath,
    // Chromium does not start as root with its sandbox.
    chromiumSandbox: process.getuid?.() !== 0,
    args: [
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--disable-quic',
      '--enable-unsafe-webgpu',
      '--use-webgpu-adapter=swiftshader',
    ],
  });
}
