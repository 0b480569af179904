import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { describeNeeding } from '../support/needs';

const onPath = ['chromium', 'chromium-browser', 'google-chrome'].flatMap((name) =>
  (process.env.PATH ?? '').split(delimiter).map((folder) => join(folder, name)),
);
const executablePath = process.env.LONGSPAN_CHROMIUM || onPath.find(existsSync);

/** Skipped with a printed reason without a browser, except under CI, where it fails. */
export function describeWithChromium(name, body) {
  describeNeeding(name, !executablePath && 'install chromium, or set LONGSPAN_CHROMIUM to its path', body);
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
