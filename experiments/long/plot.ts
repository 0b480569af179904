/** Draws the README's plot of quality against time: `npx tsx experiments/long/plot.ts LOG > docs/quality-time.svg` */
import { readFileSync } from 'node:fs';
import { run } from '../command';
import type { Entry } from './main';
import { tasks } from './tasks';

const shown = ['recall-16k', 'lookup-4k', 'code-4k', 'exercises'];
const [width, height] = [380, 250];

function pointsOf(entries: Entry[], task: string) {
  // Only some rows have more seeds, and seeds can differ by more than rows do.
  const own = entries.filter(
    ({ job }) => job.task === task && job.part === 'test' && job.seed === 0 && !job.name.endsWith('throughout'),
  );
  return [...new Set(own.map(({ job }) => job.name))].map((name) => {
    const seeds = own.filter(({ job }) => job.name === name);
    const mean = (key: 'quality' | 'inferenceSeconds') => seeds.reduce((sum, one) => sum + one[key], 0) / seeds.length;
    return { name, quality: mean('quality'), ms: 1000 * mean('inferenceSeconds') };
  });
}

run(async ([log]) => {
  const [Plot, { parseHTML }] = await Promise.all([import('@observablehq/plot'), import('linkedom')]);
  const entries: Entry[] = readFileSync(log, 'utf8')
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const panels = shown.map((task, i) => {
    const { title, metric, lowerIsBetter } = tasks[task];
    const points = pointsOf(entries, task).sort((a, b) => a.ms - b.ms);
    const fill = ({ name }: { name: string }) => (name === 'dense' || name === 'window' ? '#555' : '#2563c9');
    const labels = (parity: number, dy: number) =>
      Plot.text(
        points.filter((_, place) => place % 2 === parity),
        { x: 'ms', y: 'quality', text: 'name', fill, dy },
      );
    const svg = Plot.plot({
      document: parseHTML('<html></html>').document,
      ...{ width, height, marginTop: 30, marginBottom: 40, marginLeft: 48 },
      x: {
        type: 'log',
        inset: 30,
        label: 'Inference, ms',
        labelAnchor: 'center',
        ticks: 4,
        tickFormat: (ms: number) => `${ms}`,
      },
      y: { inset: 20, reverse: lowerIsBetter, label: `${title}: ${metric}`, labelArrow: 'none', grid: true, ticks: 4 },
      marks: [Plot.dot(points, { x: 'ms', y: 'quality', fill, r: 4 }), labels(0, -11), labels(1, 12)],
    });
    svg.querySelector('style')?.remove();
    const name = svg.ownerDocument.createElement('title');
    name.textContent = title;
    svg.prepend(name);
    return `<g transform="translate(${width * (i % 2)} ${height * (i >> 1)})">${svg.outerHTML}</g>`;
  });
  const size = `width="${2 * width}" height="${2 * height}" viewBox="0 0 ${2 * width} ${2 * height}"`;
  const style = 'background: white; color: #222';
  console.log(
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} style="${style}"><title>Quality against time</title>${panels.join('')}</svg>`,
  );
});
