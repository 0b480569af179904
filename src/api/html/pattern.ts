/** An attention pattern as a heat map. */
import type { AttentionPattern } from '../compare/attention-pattern';
import { chart, palette } from './charts';
import { formatNumber, html, type Markup } from './markup';

/** Each square is an element of the SVG, so longer inputs are drawn in blocks. */
const mostSquares = 64;
const mostLabels = 40;
const longestLabel = 34;

/** The weight that each block of queries gives on average to each block of keys. */
function pooled(weights: number[][], size: number) {
  const cells: { x: number; y: number; weight: number }[] = [];
  for (let y = 0; y < weights.length; y += size) {
    const rows = weights.slice(y, y + size);
    for (let x = 0; x < weights.length; x += size) {
      const total = rows.flatMap((row) => row.slice(x, x + size)).reduce((sum, weight) => sum + weight);
      cells.push({ x, y, weight: total / rows.length });
    }
  }
  return cells;
}

function shortened(label: string): string {
  const characters = [...(label.trim() === '' ? label.replaceAll(' ', '␣') : label).replace(/\p{Cc}/gu, '↵')];
  return characters.length > longestLabel ? `${characters.slice(0, longestLabel - 1).join('')}…` : characters.join('');
}

export async function heatMap({ labels, weights }: AttentionPattern): Promise<Markup> {
  const size = Math.ceil(labels.length / mostSquares);
  const cells = pooled(weights, size);
  const largest = Math.max(...cells.map(({ weight }) => Math.abs(weight)));
  const domain = [...new Set(cells.map(({ x }) => x))];
  const names = labels.length <= mostLabels ? labels.map(shortened) : undefined;
  const marginLeft = names ? 44 + 6.5 * Math.max(...names.map((name) => name.length)) : 56;
  const side = names ? Math.max(320, 15 * labels.length) : 384;
  const every = (count: number) => domain.filter((_, i) => i % Math.ceil(domain.length / count) === 0);
  const axis = { domain, padding: 0, tickSize: 0, tickPadding: 6 };
  const figure = await chart(undefined, (Plot) => ({
    width: marginLeft + side + 20,
    height: side + 46,
    marginTop: 4,
    marginLeft,
    x: { ...axis, label: 'Position attended to', ticks: every(names ? 16 : 8) },
    y: names
      ? { ...axis, label: null, tickFormat: (position: number) => `${names[position]}  ${position}` }
      : { ...axis, label: 'Position that attends', ticks: every(8) },
    color: { type: 'identity' },
    opacity: { type: 'identity' },
    marks: [
      Plot.frame({ strokeOpacity: 0.25 }),
      Plot.cell(
        cells.filter(({ weight }) => Math.abs(weight) > largest / 2500),
        {
          x: 'x',
          y: 'y',
          fill: ({ weight }) => palette[weight > 0 ? 0 : 1],
          fillOpacity: ({ weight }) => Number(Math.sqrt(Math.abs(weight) / largest).toFixed(2)),
          inset: 0,
        },
      ),
    ],
  }));
  const blocks = size > 1 && ` A square covers ${size} by ${size} positions.`;
  const negative = cells.some(({ weight }) => weight < -largest / 2500) && ' Orange is negative.';
  return html`${figure}<p class="note">Each row shows where one position looks. Colour grows with the square root of the
weight, and is full at ${formatNumber(largest, 2)}.${blocks}${negative}</p>`;
}
