/** Static SVG charts. Observable Plot, and the DOM that it draws on, load with the first one. */
import type * as PlotModule from '@observablehq/plot' with { 'resolution-mode': 'import' };
import { type Content, html, Markup } from './markup';

type Draw = (Plot: typeof PlotModule) => PlotModule.PlotOptions;

export async function chart(caption: string | undefined, draw: Draw): Promise<Markup> {
  const [Plot, { parseHTML }] = await Promise.all([import('@observablehq/plot'), import('linkedom')]);
  const { document } = parseHTML('<html></html>');
  const frame = { width: 480, height: 280, marginTop: 30, marginLeft: 50, marginBottom: 42 };
  const svg = Plot.plot({ document, ...frame, ...draw(Plot) });
  svg.setAttribute('font-size', '12');
  return html`<figure>${caption && html`<figcaption>${caption}</figcaption>`}${new Markup(svg.outerHTML)}</figure>\n`;
}

export const sideBySide = (...charts: Content[]) => html`<div class="charts">${charts}</div>\n`;

// biome-ignore format: one colour to a line would fill a screen
export const palette = [
  '#4269d0', '#e69f00', '#ff725c', '#3ca951', '#a463f2', '#35b5c9', '#ff8ab7',
  '#9c6b4e', '#97bbf5', '#b3b82a', '#c2255c', '#0b7a6b', '#f7b98a', '#6741a8',
];

/** Each series' colour, by name. */
export type Colours = Map<string, string>;

export const coloursOf = (names: Iterable<string>): Colours =>
  new Map([...new Set(names)].map((name, i) => [name, palette[i % palette.length]]));

export const swatch = (colour?: string) => html`<span class="swatch" style="background: ${colour}"></span>`;

export const legend = (colours: Colours) =>
  html`<div class="legend">${[...colours].map(([name, colour]) => html`<span>${swatch(colour)}${name}</span>`)}</div>\n`;

export interface Point {
  series: string;
  x: number;
  y: number;
}

/** The ticks of an axis that counts, where 1.5 would mean nothing. */
const wholeTicks = {
  ticks: 6,
  tickFormat: (tick: number) => (Number.isInteger(tick) ? tick.toLocaleString('en') : ''),
};

export function lines(
  caption: string | undefined,
  points: readonly Point[],
  colours: Colours,
  axes: { x: PlotModule.ScaleOptions; y: PlotModule.ScaleOptions },
): Promise<Markup> {
  const colour = ({ series }: Point) => colours.get(series);
  const counts = points.every(({ x }) => Number.isInteger(x));
  const sparse = points.length <= 12 * colours.size;
  return chart(caption, (Plot) => ({
    x: { ...(counts && { ...wholeTicks, tickSize: 0, tickPadding: 9 }), inset: 8, ...axes.x },
    y: { grid: true, nice: true, ticks: 5, ...axes.y },
    color: { type: 'identity' },
    marks: [
      Plot.line(points, { x: 'x', y: 'y', z: 'series', stroke: colour, strokeWidth: sparse ? 2 : 1.5 }),
      sparse ? Plot.dot(points, { x: 'x', y: 'y', fill: colour, r: 3, title: 'series' }) : null,
    ],
  }));
}
