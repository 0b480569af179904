/** A comparison for people to read. */
import type { Comparison, Estimate, Item, MethodResult, Training } from '../compare/result';
import { swatch } from './charts';
import { type Column, formatFixed, formatNumber, html, type Markup, table } from './markup';
import { page } from './page';
import { baselineColour, costCharts, intervalCharts, scalingCharts, trainedOf, typeColours } from './report-charts';

const titleOf = ({ data }: Comparison) => `Attention methods compared: ${data.label}`;
const counted = (count: number, noun: string) => `${formatNumber(count)} ${noun}${count === 1 ? '' : 's'}`;

function withInterval({ mean, low, high }: Estimate, sign?: 'exceptZero'): Markup {
  const figure = (value: number) => formatFixed(value, 4, sign);
  return html`${figure(mean)}<small>${figure(low)} to ${figure(high)}</small>`;
}

function setting(comparison: Comparison): Markup {
  const { data, model, batchSize, seed, backend, threads, protocol } = comparison;
  const [{ training }] = trainedOf(comparison);
  return html`<p>${counted(data.users, 'user')}, ${counted(data.items, 'item')} and
${counted(data.interactions, 'interaction')}; the median history has ${counted(data.medianLength, 'item')}. Each attention
type trained the same ${model.kind} for ${counted(training.steps, 'step')} (${counted(training.curve.length, 'epoch')}), and
kept the epoch that validated best.</p>
<p class="note">Width ${model.dim}, ${counted(model.layers, 'layer')}, ${counted(model.heads, 'head')}, the latest
${counted(model.maxLength, 'item')}, batches of ${batchSize}, seed ${seed}, backend
${backend}${threads !== undefined && ` with ${counted(threads, 'thread')}`}. Protocol: ${protocol}.</p>\n`;
}

function verdict({ recommendation: { name, reason }, cautions }: Comparison): Markup {
  return html`<div class="verdict"><p><strong>Recommended: ${name}</strong></p>
<p>${reason} Test data had no part in this choice.</p>
${cautions.length > 0 && html`<ul>${cautions.map((caution) => html`<li>${caution}</li>`)}</ul>`}</div>\n`;
}

function resultsTable(comparison: Comparison): Markup {
  const { results, k, recommendation } = comparison;
  const colours = typeColours(comparison);
  const figure = (title: string, cell: Column<MethodResult>['cell']) => ({ title, cell, numeric: true });
  const cost = (title: string, text: (training: Training) => string) =>
    figure(title, ({ training }) => (training ? text(training) : '–'));
  const versus = (part: 'validation' | 'test', other: string) =>
    figure(`against ${other}`, (result) =>
      result.name === other ? '–' : withInterval(result[part].difference, 'exceptZero'),
    );
  const method = ({ name }: MethodResult) => {
    const [type, ...options] = name.split(' ');
    const more = options.length > 0 && html` <small>${options.join(' ')}</small>`;
    return html`<span class="name">${swatch(colours.get(name) ?? baselineColour)}${type}</span>${more}`;
  };
  const columns: Column<MethodResult>[] = [
    { title: 'Method', cell: method },
    figure(`Validation NDCG@${k}`, ({ validation }) => validation.ndcg.mean.toFixed(4)),
    versus('validation', results[0].name),
    figure(`Test NDCG@${k}`, ({ test }) => withInterval(test.ndcg)),
    versus('test', recommendation.name),
    figure(`Test HR@${k}`, ({ test }) => withInterval(test.hr)),
    cost('Training', ({ seconds }) => `${formatNumber(seconds, 3)} s`),
    cost('Memory', ({ peakBytes }) => `${formatNumber(peakBytes / 1e6, 3)} MB`),
    cost('Weights', ({ parameters }) => formatNumber(parameters)),
  ];
  return table(columns, results, ({ name }) => name === recommendation.name);
}

function failures(comparison: Comparison): Markup | false {
  const atLengths = trainedOf(comparison).flatMap(({ name, training }) =>
    training.scaling.flatMap((point) =>
      'reason' in point ? { ...point, name: `${name} at length ${point.length}` } : [],
    ),
  );
  const lines = [...comparison.skipped, ...atLengths].map(
    ({ name, reason }) => html`<li><b>${name}</b>: ${reason}</li>`,
  );
  return lines.length > 0 && html`<h2>Could not run</h2>\n<ul>${lines}</ul>\n`;
}

function examplesTable({ examples, recommendation }: Comparison): Markup {
  const named = ({ id, title }: Item) => title ?? id;
  const list = (items: Item[], marked?: Item) =>
    html`<ol>${items.map((item) => html`<li>${item.id === marked?.id ? html`<b>${named(item)}</b>` : named(item)}</li>`)}</ol>`;
  return table(
    [
      { title: 'User', cell: ({ user }) => user },
      { title: 'History ends', cell: ({ latest }) => list(latest) },
      { title: 'Chose next', cell: ({ next }) => named(next) },
      { title: `${recommendation.name} lists`, cell: ({ recommended, next }) => list(recommended, next) },
    ],
    examples,
  );
}

export async function reportBody(comparison: Comparison): Promise<Markup> {
  const { users } = comparison;
  const scaling = await scalingCharts(comparison);
  return html`<h1>${titleOf(comparison)}</h1>
${setting(comparison)}${verdict(comparison)}<h2>Quality</h2>
${resultsTable(comparison)}<p class="note">Ranges are 95% confidence intervals over ${formatNumber(users.validation)} validation
and ${formatNumber(users.test)} test users. A difference is paired, user by user, and is within chance if its range spans
zero. The ranges do not cover what another seed would change. Of the baselines, popularity lists the most frequent items,
markov those that most often followed the user's latest, and counts does so for the whole history and several gaps. A baseline that is far behind is left out of the later charts.</p>
${await intervalCharts(comparison)}${failures(comparison)}<h2>Quality against cost</h2>
<p>Higher and further left is better. Memory is the peak held in tensors during a step on the longest histories.</p>
${await costCharts(comparison)}${
  scaling &&
  html`<h2>Scaling with length</h2>
<p>The same model on histories joined end to end, with the same number of tokens in a step at every length. A level line
means a cost in proportion to length. This measures cost alone, not quality.</p>
${scaling}`
}<h2>Examples</h2>
${examplesTable(comparison)}`;
}

export async function reportPage(comparison: Comparison): Promise<string> {
  return page(titleOf(comparison), await reportBody(comparison)).source;
}
