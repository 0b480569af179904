/** The charts of a comparison. */
import type { Comparison, MethodResult, Training } from '../compare/result';
import { type Colours, chart, coloursOf, legend, lines, sideBySide } from './charts';
import { html, type Markup } from './markup';

export type Trained = MethodResult & { training: Training };

export const trainedOf = ({ results }: Comparison) =>
  results.filter((result): result is Trained => result.training !== undefined);

export const typeColours = (comparison: Comparison): Colours =>
  coloursOf(
    trainedOf(comparison)
      .map(({ name }) => name)
      .sort(),
  );

export const baselineColour = '#9498a0';

/** Leaves out a baseline so far behind that it would squeeze the others into one spot. */
function withinReach(comparison: Comparison): MethodResult[] {
  const weakest = Math.min(...trainedOf(comparison).map(({ test }) => test.ndcg.mean));
  return comparison.results.filter(({ test }) => test.ndcg.high >= weakest / 2);
}

/** Each method's test NDCG, and its paired difference from the recommended one. */
export async function intervalCharts(comparison: Comparison): Promise<Markup> {
  const { recommendation, k } = comparison;
  const colours = typeColours(comparison);
  const colour = ({ name }: MethodResult) => colours.get(name) ?? baselineColour;
  const names = comparison.results.map(({ name }) => name);
  const intervals = (caption: string, part: 'ndcg' | 'difference', results: MethodResult[]) =>
    chart(caption, (Plot) => ({
      height: 26 * names.length + 40,
      marginTop: 4,
      marginBottom: 30,
      marginLeft: Math.min(240, 20 + 7 * Math.max(...names.map((name) => name.length))),
      x: { grid: true, nice: true, ticks: 5 },
      y: { domain: results.map(({ name }) => name), label: null, tickSize: 0 },
      color: { type: 'identity' },
      marks: [
        Plot.ruleX([0], { strokeOpacity: 0.6 }),
        Plot.ruleY(results, {
          y: 'name',
          x1: ({ test }: MethodResult) => test[part].low,
          x2: ({ test }: MethodResult) => test[part].high,
          stroke: colour,
          strokeWidth: 2,
        }),
        Plot.dot(results, { y: 'name', x: ({ test }: MethodResult) => test[part].mean, fill: colour, r: 4 }),
      ],
    }));
  return sideBySide(
    await intervals(`Test NDCG@${k}`, 'ndcg', comparison.results),
    await intervals(`Difference from ${recommendation.name}, user by user`, 'difference', withinReach(comparison)),
  );
}

/** Quality against each cost, and against time as training went on. */
export async function costCharts(comparison: Comparison): Promise<Markup> {
  const [trained, colours] = [trainedOf(comparison), typeColours(comparison)];
  const colour = ({ name }: Trained) => colours.get(name);
  const baselines = withinReach(comparison).filter(({ training }) => !training);
  const y = ({ test }: MethodResult) => test.ndcg.mean;
  const against = (caption: string, label: string, x: (result: Trained) => number) =>
    chart(caption, (Plot) => ({
      marginRight: 72,
      x: { label, zero: true, nice: true, ticks: 5, insetRight: 8 },
      y: { label: `Test NDCG@${comparison.k}`, nice: true, insetTop: 10, ticks: 5, grid: true },
      color: { type: 'identity' },
      marks: [
        Plot.ruleY(baselines, { y, stroke: baselineColour, strokeDasharray: '4 3' }),
        Plot.text(baselines, { y, text: 'name', frameAnchor: 'right', textAnchor: 'start', dx: 5, fillOpacity: 0.72 }),
        Plot.ruleX(trained, {
          x,
          y1: ({ test }: Trained) => test.ndcg.low,
          y2: ({ test }: Trained) => test.ndcg.high,
          stroke: colour,
          strokeWidth: 2,
        }),
        Plot.dot(trained, { x, y, fill: colour, r: 4.5, title: 'name' }),
      ],
    }));
  const curves = trained.flatMap(({ name, training }) =>
    training.curve.map(({ seconds, ndcg }) => ({ series: name, x: seconds, y: ndcg })),
  );
  return html`${legend(colours)}${sideBySide(
    await against('Training time', 'Seconds for the whole budget', ({ training }) => training.seconds),
    await against('Training memory', 'Peak MB', ({ training }) => training.peakBytes / 1e6),
    await against('Ranking time', 'Milliseconds a user', ({ usersPerSecond }) => 1000 / usersPerSecond),
    await lines('Progress in equal time', curves, colours, {
      x: { label: 'Seconds of training', zero: true, nice: true, ticks: 5 },
      y: { label: 'Validation NDCG@10' },
    }),
  )}`;
}

/** Undefined if no length was measured. */
export async function scalingCharts(comparison: Comparison): Promise<Markup | undefined> {
  const colours = typeColours(comparison);
  const measured = trainedOf(comparison).flatMap(({ name, training }) =>
    training.scaling.flatMap((point) => ('reason' in point ? [] : { name, ...point })),
  );
  if (measured.length === 0) return undefined;
  const ticks = [...new Set(measured.map(({ length }) => length))];
  const byLength = (caption: string, label: string, cost: (point: (typeof measured)[number]) => number) => {
    const points = measured.map((point) => ({ series: point.name, x: point.length, y: cost(point) }));
    return lines(caption, points, colours, { x: { label: 'Length', type: 'log', ticks }, y: { label, zero: true } });
  };
  return html`${legend(colours)}${sideBySide(
    await byLength('Time of a training step', 'Microseconds a token', (point) => point.secondsPerToken * 1e6),
    await byLength('Memory of a training step', 'Peak kB a token', (point) => point.bytesPerToken / 1e3),
  )}`;
}
