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
  const decades = [1, 10, 100, 1e3, 1e4];
  const count = (tick: number) => tick.toLocaleString('en');
  const isPeer = ({ name }: { name: string }) => name.startsWith('PyTorch');
  const labels = (some: typeof points, place: object) =>
    Plot.text(some, Plot.selectLast({ ...line, text: 'name', fill: 'name', ...place }));
  const svg = Plot.plot({
    document: parseHTML('<html></html>').document,
    width: 640,
    height: 360,
    marginTop: 34,
    marginRight: 44,
    marginBottom: 44,
    marginLeft: 60,
    x: { type: 'log', inset: 16 },
    y: { type: 'log', domain: [1, 3e4] },
    marks: [
      Plot.axisX([...new Set(points.map(({ length }) => length))], {
        label: 'Tokens',
        labelAnchor: 'center',
        text: count,
      }),
      Plot.axisY(decades, { label: 'Milliseconds, forward and backward', text: count }),
      Plot.gridY(decades),
      Plot.line(points, { ...line, stroke: 'name', strokeWidth: 2, marker: 'dot' }),
      // The peer's line ends early, among the others.
      labels(points.filter(isPeer), { textAnchor: 'end', dx: -10 }),
      labels(
        points.filter((point) => !isPeer(point)),
        { textAnchor: 'start', dx: 8 },
      ),
    ],
  });
  svg.setAttribute('xmlns', 'http://www.w3.org/2000/svg');
  svg.setAttribute('style', 'background: white; color: #222; font-size: 13px');
  svg.querySelector('style')?.remove();
  svg.insertAdjacentHTML('afterbegin', '<title>Time against length</title>');
  return svg.outerHTML;
}

draw(JSON.parse(readFileSync(0, 'utf8')).tables).then(console.log);
