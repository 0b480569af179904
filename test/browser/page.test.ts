/** Builds examples/browser from the built package, and uses it as a visitor would. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Browser, Page } from 'playwright-core';
import { build, type PreviewServer, preview } from 'vite';
import { afterAll, afterEach, beforeAll, beforeEach, expect, it, vi } from 'vitest';
import { attentionTypes } from '../../src';
import { describeWithChromium, launch } from './chromium';

// A software adapter compiles every shader on the CPU.
vi.setConfig({ testTimeout: 300_000 });

const item = (i) => `<b>${String(i % 40).padStart(3, '0')}</b>`;

/** Each user steps through eight of 40 items in a ring, so order tells everything and popularity nothing. */
function ring(users) {
  const rows = Array.from({ length: users * 8 }, (_, i) => `u${i >> 3},${item((i >> 3) + (i % 8))},${1700000000 + i}`);
  return ['user,item,timestamp', ...rows].join('\n');
}

describeWithChromium('the browser example', () => {
  let outDir: string;
  let server: PreviewServer;
  let browser: Browser;
  let page: Page;
  let problems: string[];

  const text = (selector) => page.locator(selector).textContent();
  const texts = (selector) => page.locator(selector).allTextContents();
  const idle = () => page.waitForSelector('#train:enabled');

  async function drop(name, contents) {
    const dataTransfer = await page.evaluateHandle(
      ([name, contents]) => {
        const transfer = new DataTransfer();
        transfer.items.add(new File([contents], name));
        return transfer;
      },
      [name, contents],
    );
    await page.dispatchEvent('main', 'drop', { dataTransfer });
    await idle();
  }

  async function start(backend, epochs) {
    await page.selectOption('#backend', backend);
    await page.fill('#epochs', String(epochs));
    await page.click('#train');
  }

  async function finish() {
    await idle();
    expect(await text('#error')).toBe('');
    expect(await texts('#next li')).toHaveLength(5);
  }

  beforeAll(async () => {
    outDir = mkdtempSync(join(tmpdir(), 'longspan-page-'));
    const config = { root: join(__dirname, '../../examples/browser'), logLevel: 'error', build: { outDir } } as const;
    await build(config);
    server = await preview({ ...config, preview: { host: '127.0.0.1', port: 0 } });
    browser = await launch();
  });

  beforeEach(async () => {
    const [url] = server.resolvedUrls.local;
    problems = [];
    page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
    page.setDefaultTimeout(0);
    page.on('pageerror', (error) => problems.push(error.message));
    page.on('request', (request) => request.url().startsWith(url) || problems.push(`fetched ${request.url()}`));
    await page.goto(url);
    await page.waitForSelector('#train:enabled, #error:not(:empty)');
    expect(await text('#error')).toBe('');
  });

  afterEach(async () => {
    await page.close();
    expect(problems).toEqual([]);
  });

  afterAll(async () => {
    await browser?.close();
    await server?.close();
    rmSync(outDir, { recursive: true, force: true });
  });

  it('learns a dropped file on wasm, keeps its ids as text, and keeps the model when a bad file follows', async () => {
    await drop('<i>ring.csv', ring(120));
    expect(await text('#label')).toBe('<i>ring.csv');
    expect(await text('#counts')).toBe('120 users, 40 items, 960 interactions');
    await start('auto', 12);
    await finish();
    expect(await text('#running')).toBe('wasm'); // auto never takes a software adapter
    const [model, popularity] = (await texts('#metrics td:nth-child(2)')).map(Number);
    expect(model).toBeGreaterThan(0.9);
    expect(popularity).toBeLessThan(0.5);
    expect(await text('#protocol')).toMatch(/leave-one-out/);
    expect(await texts('#history li')).toEqual([3, 4, 5, 6, 7].map(item));
    expect(await texts('#next li')).toContain(item(8));
    expect(await page.locator('main b, main i').count()).toBe(0);

    await drop('empty.csv', '');
    expect(await text('#error')).toMatch(/empty\.csv/);
    await page.selectOption('#user', 'u20');
    await page.locator('#history li', { hasText: item(27) }).waitFor();
    expect(await texts('#next li')).toContain(item(28));
  });

  it('draws the loss while it trains on the built-in log, and stops when asked', async () => {
    const causal = Object.keys(attentionTypes).filter((type) => attentionTypes[type].causal);
    expect(await texts('#attention option')).toEqual(causal);
    await start('wasm', 1000);
    await page.waitForFunction(() => document.querySelector('polyline')?.points.length >= 3, null, { polling: 200 });
    await page.click('#stop');
    await finish();
    expect(await text('#status')).toMatch(/^Stopped after step/);
  });

  it('trains a chosen file with the chosen attention type', async () => {
    await page.setInputFiles('#file', { name: 'ring.csv', mimeType: 'text/csv', buffer: Buffer.from(ring(8)) });
    await page.locator('#label', { hasText: 'ring.csv' }).waitFor();
    await page.selectOption('#attention', 'zeta');
    await start('wasm', 2);
    await finish();
    expect(await text('#status')).toMatch(/^Finished after step 2.*zeta attention/);
  });

  it('gives the same results on WebGPU as on wasm', async () => {
    await drop('ring.csv', ring(8));
    const results = [];
    for (const backend of ['wasm', 'webgpu']) {
      await start(backend, 3);
      await finish();
      expect(await text('#running')).toBe(backend);
      const heights = await page.$eval('polyline', ({ points }) => Array.from(points, ({ y }) => y));
      results.push({ heights, next: await texts('#next li') });
    }
    const [wasm, webgpu] = results;
    expect(wasm.heights).toHaveLength(3);
    expect(webgpu).toEqual({ next: wasm.next, heights: wasm.heights.map((y) => expect.closeTo(y, 0)) });
  });
});
