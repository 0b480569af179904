/** With LONGSPAN_REFRESH=1, what the notebooks print replaces their stored outputs. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseHTML } from 'linkedom';
import { describe, expect, it } from 'vitest';
import { installTimeout } from '../support/packed';
import { execute, hasJupyter } from './jupyter';

/** Checks that every cell shows something and loads nothing, and gives all that they show as one page. */
function outputsOf(notebook) {
  expect(notebook).not.toMatch(/(?<![\w:/<.])\/(tmp|home|Users|root|work|usr|var)\//);
  const cells = JSON.parse(notebook).cells.filter((cell) => cell.cell_type === 'code');
  expect(cells.filter((cell) => cell.outputs.length === 0).map((cell) => cell.id)).toEqual([]);
  const outputs = cells.flatMap((cell) => cell.outputs);
  expect(outputs.filter((output) => output.name === 'stderr')).toEqual([]);
  const source = outputs.flatMap((output) => output.data?.['text/html'] ?? []).join('');
  expect(source).not.toMatch(/NaN|undefined|<script|\bsrc=|\bhref=|url\(/);
  const { document } = parseHTML(`<main>${source}</main>`);
  return {
    charts: document.querySelectorAll('svg').length,
    /** The number under a heading, in the first table row that starts with this text. */
    figure(start, heading) {
      const row = [...document.querySelectorAll('tbody tr')].find((row) => row.children[0].textContent === start);
      const headings = [...row.closest('table').querySelectorAll('th')].map((cell) => cell.textContent);
      return Number(row.children[headings.indexOf(heading)].firstChild.textContent);
    },
  };
}

const claims = {
  movielens({ charts, figure }) {
    expect(charts).toBe(3);
    expect(figure('SASRec', 'ndcg@10')).toBeGreaterThan(2 * figure('Popularity', 'ndcg@10'));
  },
  'choosing-attention'({ charts, figure }) {
    expect(charts).toBe(11);
    for (const type of ['dense', 'dense window=4', 'lisa', 'zeta'])
      expect(figure(type, 'Test NDCG@10')).toBeGreaterThan(figure('popularity', 'Test NDCG@10'));
  },
  'long-context'({ charts, figure }) {
    expect(charts).toBe(2);
    expect(figure('32', 'the whole prompt')).toBeGreaterThan(7);
    expect(figure('256', 'ilre')).toBeGreaterThan(figure('256', 'the whole prompt'));
    expect(figure('the window and SADA', 'loss')).toBeLessThan(figure('a window of 8', 'loss'));
  },
};

const canRun = hasJupyter || Boolean(process.env.CI);
if (!canRun) process.stderr.write('Skipping the notebooks: install jupyter-nbconvert.\n');

describe.each(Object.keys(claims))('%s.ipynb', (name) => {
  const path = join(__dirname, '../../examples/notebooks', `${name}.ipynb`);

  it.runIf(canRun)('runs in tslab on the packed library', { timeout: installTimeout }, async () => {
    const executed = await execute(path);
    claims[name](outputsOf(executed));
    if (process.env.LONGSPAN_REFRESH) writeFileSync(path, executed);
  });

  it('is stored with its outputs', () => claims[name](outputsOf(readFileSync(path, 'utf8'))));
});
