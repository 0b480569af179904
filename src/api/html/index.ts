/** Results as HTML, for notebooks. */

import { describe, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import type { FitReport } from '../../training/options';
import type { AttentionPattern } from '../compare/attention-pattern';
import { type Comparison, comparisonFormat } from '../compare/result';
import { coloursOf, legend, lines, sideBySide } from './charts';
import { formatFixed, html, type Markup, table } from './markup';
import { fragment } from './page';
import { heatMap } from './pattern';
import { reportBody } from './report';

export interface HtmlOptions {
  title?: string;
  /** With `y`, draws rows as a line: the key of the numbers along the horizontal axis. */
  x?: string;
  y?: string;
  /** Draws one line for each value under this key. */
  by?: string;
}

type Row = Record<string, unknown>;

const text = v.optional(v.string('a string'));
const entries = { title: text, x: text, y: text, by: text };

/** Enough for four digits of the largest number and two of the smallest, so that the column lines up. */
function decimalsFor(numbers: number[]): number {
  const sizes = numbers
    .filter((value) => value !== 0 && Number.isFinite(value))
    .map(Math.abs)
    .sort((a, b) => a - b);
  if (sizes.every(Number.isInteger)) return 0;
  const [smallest, largest] = [sizes[0], sizes[sizes.length - 1]].map((size) => Math.ceil(Math.log10(size)));
  return Math.min(10, Math.max(0, 4 - largest, 2 - smallest));
}

function rowsTable(rows: Row[]): Markup {
  const columns = [...new Set(rows.flatMap(Object.keys))].map((key) => {
    const numbers = rows.map((row) => row[key]).filter((value) => typeof value === 'number');
    const decimals = decimalsFor(numbers);
    const cell = ({ [key]: value }: Row) => {
      if (typeof value === 'number') return formatFixed(value, decimals);
      return typeof value === 'object' && value !== null ? JSON.stringify(value) : String(value ?? '');
    };
    return { title: key, cell, numeric: numbers.length > 0 };
  });
  return table(columns, rows);
}

async function rowsChart(rows: Row[], { x, y, by }: HtmlOptions): Promise<Markup> {
  if (x === undefined || y === undefined) throw new Error('toHtml: a chart needs both "x" and "y".');
  const at = (row: Row, key: string, numeric: boolean) => {
    if (numeric ? typeof row[key] === 'number' : key in row) return row[key];
    throw new Error(
      `toHtml: each row needs ${numeric ? 'a number' : 'a value'} under ${describe(key)}, but one has ${describe(row[key])}. Its keys are ${Object.keys(row).join(', ')}.`,
    );
  };
  const points = rows.map((row) => ({
    series: by === undefined ? y : String(at(row, by, false)),
    x: Number(at(row, x, true)),
    y: Number(at(row, y, true)),
  }));
  const colours = coloursOf(points.map(({ series }) => series));
  const figure = await lines(undefined, points, colours, { x: { label: x }, y: { label: y } });
  return html`${by !== undefined && legend(colours)}${figure}`;
}

async function learningCurves({ epochs }: FitReport): Promise<Markup> {
  const curve = (caption: string, label: string, valueIn: (epoch: (typeof epochs)[number]) => unknown) => {
    const points = epochs.map((epoch) => ({ series: label, x: epoch.epoch, y: Number(valueIn(epoch)) }));
    return lines(caption, points, coloursOf([label]), { x: { label: 'epoch' }, y: { label } });
  };
  const metric = ['ndcg@10', 'loss'].find((name) => epochs[0]?.validation?.[name] !== undefined);
  return sideBySide(
    await curve('Training', 'loss', ({ loss }) => loss),
    metric && (await curve('Validation', metric, ({ validation }) => validation?.[metric])),
  );
}

function contentOf(value: unknown, options: HtmlOptions): Markup | Promise<Markup> {
  const isChart = [options.x, options.y, options.by].some((key) => key !== undefined);
  if (Array.isArray(value) && value.every(isRecord)) return isChart ? rowsChart(value, options) : rowsTable(value);
  if (isChart) throw new Error('toHtml: "x", "y" and "by" apply only to an array of rows. Leave them out.');
  if (isRecord(value) && value.format === comparisonFormat) return reportBody(value as unknown as Comparison);
  if (isRecord(value) && Array.isArray(value.epochs)) return learningCurves(value as unknown as FitReport);
  if (isRecord(value) && Array.isArray(value.weights)) return heatMap(value as unknown as AttentionPattern);
  throw new Error(
    `toHtml: expected an array of objects, or the result of fit, attentionPattern or compareAttention, but got ${describe(value)}.`,
  );
}

/**
 * Static HTML with inline SVG, which needs no script and no network: a table or lines for rows, learning curves for the
 * report of `fit`, a heat map for an attention pattern, and the report of a comparison. All text is escaped.
 */
export async function toHtml(
  value: readonly object[] | FitReport | AttentionPattern | Comparison,
  options: HtmlOptions = {},
): Promise<string> {
  const { title, ...axes } = parseOptions('toHtml', entries, options);
  return fragment([title && html`<div class="title">${title}</div>`, await contentOf(value, axes)]).source;
}
