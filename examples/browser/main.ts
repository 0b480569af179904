/** The page: it passes the form to the worker and shows the replies. Text from a file is only ever set as text. */
import type { RankingMetrics } from 'longspan';
import { Chart } from './chart';
import type { Reply, Request, Settings } from './messages';

function find<Kind extends Element = HTMLElement>(id: string): Kind {
  const element = document.querySelector<Kind>(`#${id}`);
  if (!element) throw new Error(`The page has no #${id}.`);
  return element;
}

function make(tag: string, ...children: (string | Node)[]): HTMLElement {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

const write = (id: string, ...children: (string | Node)[]) => find(id).replaceChildren(...children);
const optionsOf = (values: string[]) => values.map((value) => new Option(value, value));
const count = (value: number) => value.toLocaleString('en-US');

const worker = new Worker(new URL('./worker.ts', import.meta.url), { type: 'module' });
const send = (request: Request) => worker.postMessage(request);
const chart = new Chart(find<SVGSVGElement>('chart'));
const controls = find<HTMLFieldSetElement>('controls');
const [train, stop] = ['train', 'stop'].map((id) => find<HTMLButtonElement>(id));
const picker = find<HTMLInputElement>('file');
const user = find<HTMLSelectElement>('user');

function setBusy(busy: boolean): void {
  controls.disabled = busy;
  train.disabled = busy;
  stop.disabled = true;
}

function begin(request: Request): void {
  write('error');
  setBusy(true);
  stop.disabled = request.type !== 'train';
  send(request);
}

function clearResults(status: string, backend = ''): void {
  write('status', status);
  write('running', backend);
  chart.clear();
  find('results').hidden = true;
}

function metricsRow(name: string, metrics: RankingMetrics): HTMLElement {
  const figures = [metrics['hr@10'], metrics['ndcg@10'], metrics.mrr];
  return make('tr', make('th', name), ...figures.map((figure) => make('td', figure.toFixed(3))));
}

function show(reply: Reply): void {
  switch (reply.type) {
    case 'ready':
      write('attention', ...optionsOf(reply.attention));
      begin({ type: 'load' });
      break;
    case 'loaded':
      write('label', reply.label);
      write('counts', `${count(reply.users)} users, ${count(reply.items)} items, ${count(reply.size)} interactions`);
      write('notes', reply.notes.join(' '));
      clearResults('Ready.');
      break;
    case 'started':
      clearResults('Starting…', reply.backend);
      break;
    case 'step':
      chart.add(reply.report.loss);
      write('status', `Epoch ${reply.report.epoch}, step ${reply.report.step}, loss ${reply.report.loss.toFixed(3)}`);
      break;
    case 'evaluating':
      stop.disabled = true;
      write('status', 'Ranking the held-out items…');
      break;
    case 'trained':
      write('status', reply.summary);
      write('metrics', metricsRow('SASRec', reply.model), metricsRow('Popularity', reply.popularity));
      write('protocol', `Protocol: ${reply.model.protocol}. ${count(reply.model.users)} users.`);
      write('user', ...optionsOf(reply.users));
      break;
    case 'recommended':
      write('history', ...reply.history.map((title) => make('li', title)));
      write('next', ...reply.items.map(({ id, title }) => make('li', title ?? id)));
      find('results').hidden = false;
      break;
    case 'failed':
      write('error', reply.message);
      if (!stop.disabled) write('status', 'Training failed.');
      break;
    case 'idle':
      setBusy(false);
  }
}

worker.addEventListener('message', ({ data }) => show(data));
worker.addEventListener('error', ({ message }) => {
  write('error', `The worker failed${message ? `: ${message}` : ' to load'}. Reload the page.`);
});

find('form').addEventListener('submit', (event) => {
  event.preventDefault();
  const field = (id: string) => find<HTMLInputElement>(id);
  const settings = {
    attention: field('attention').value,
    backend: field('backend').value,
    size: field('size').value,
    epochs: field('epochs').valueAsNumber,
    includeSeen: field('repeats').checked,
  };
  begin({ type: 'train', settings: settings as Settings });
});
stop.addEventListener('click', () => {
  stop.disabled = true;
  write('status', 'Stopping…');
  send({ type: 'stop' });
});
user.addEventListener('change', () => send({ type: 'recommend', user: user.value }));
find('synthetic').addEventListener('click', () => begin({ type: 'load' }));
picker.addEventListener('change', () => {
  const file = picker.files?.[0];
  if (file) begin({ type: 'load', file });
  picker.value = ''; // so that choosing the same file again counts as a change
});

// The whole page takes drops: a browser would leave it, and lose the model, for a file that missed the box.
const highlight = (on: boolean) => find('drop').classList.toggle('over', on);
document.addEventListener('dragleave', () => highlight(false));
document.addEventListener('dragover', (event) => {
  event.preventDefault();
  highlight(true);
});
document.addEventListener('drop', (event) => {
  event.preventDefault();
  highlight(false);
  const files = event.dataTransfer?.files ?? [];
  if (controls.disabled) write('error', 'The page is busy. Wait or press Stop, then drop the file again.');
  else if (files.length !== 1) write('error', 'Drop exactly one ratings file.');
  else begin({ type: 'load', file: files[0] });
});
