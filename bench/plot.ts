/** Draws the README's plot: `npm run --silent bench -- lengths --json | npx tsx bench/plot.ts > docs/lengths.svg` */
import { readFileSync } from 'node:fs';
import type { Table } from './report';

async function draw(tables: Table[]): Promise<string> {
  const [Plot, { parseHTML }] = await Promise.all([import('@observablehq/plot'), import('linkedom')]);
  const points = tables
    .filter(({ workload }) => workload === 'lengths')
    .flatMap(({ title, rows }) =>
      rows.map(({ name, medianSeconds }) => ({ name, length: Number(/\d+$/.exec(title)), ms: 1000 * medianSeconds })),
    );
  if (points.length === 0) throw new Error('The input has no results of the workload "lengths".');
  const line = { x: 'length', y: 'ms', z: 'name' };
  const count = (tick: number) => tick.toLocaleString('en');
  const svg = Plot.plot({
    document: parseHTML('<html></html>').document,
    width: 640,
    height: 360,
    marginTop: 34,
    marginRight: 70,
    marginBottom: 44,
    marginLeft: 60,
    style: 'background: white; color: #222; font-size: 13px',
    x: {
      type: 'log',
      label: 'Tokens',
      labelAnchor: 'center',
      ticks: [...new Set(points.map(({ length }) => length))],
      tickFormat: count,
    },
    y: {
      type: 'log',
      label: 'Milliseconds, forward and backward',
      grid: true,
      ticks: [1, 10, 100, 1e3],
      tickFormat: count,
    },
    marks: [
      Plot.line(points, { ...line, stroke: 'name', strokeWidth: 2, marker: 'dot' }),
      Plot.text(points, Plot.selectLast({ ...line, text: 'name', fill: 'name', textAnchor: 'start', dx: 8, dy: -4 })),
    ],
  });
  svg.setAttribute('xmlns', 'http://www.w3.org/2000/svg');
  return svg.outerHTML;
}

draw(JSON.parse(readFileSync(0, 'utf8')).tables).then(console.log);
