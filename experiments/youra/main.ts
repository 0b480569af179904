/**
 * YOURA beside truncation, BM25 and random sentences at one budget, on bAbI facts hidden in a book.
 *
 *   LONGSPAN_DATA=data npx tsx experiments/youra/main.ts MODEL_FOLDER [ROW...] [--prompts 100]
 *
 * The model is that of youra-host.ts, or any other. A ROW is a name from the table below, or a retrieval method as JSON.
 * Settings are chosen with `--part calibration`.
 */
import { parseArgs } from 'node:util';
import MiniSearch from 'minisearch';
import { type CausalLM, loadModel, type RetrievalConfig, retrievePassages, useBackend } from '../../src';
import { Random } from '../../src/data/random';
import type { TextRange } from '../../src/data/text/sentences';
import { takeBest } from '../../src/inference/youra';
import { endsByOffsets, sentencesOf, spansOf } from '../../src/inference/youra/sentences';
import { type Haystack, haystacks } from './prompts';

const [characters, budget] = [11000, 128];

/** Gives the parts of the text to keep. */
type Row = (model: CausalLM, haystack: Haystack) => TextRange[] | Promise<TextRange[]>;

const offsetsOf = ({ tokenizer }: CausalLM, text: string) =>
  tokenizer?.encodeWithOffsets(text, { special: false }).offsets ?? [];

const through =
  (method: RetrievalConfig): Row =>
  async (model, { text, question }) =>
    (await retrievePassages(model, text, question, { budget, ...method })).map(({ start, end }) => [start, end]);

/** YOURA's sentences and its way of filling the budget, with other scores. */
const ranking =
  (scoresOf: (sentences: string[], question: string) => number[]): Row =>
  (model, { text, question }) => {
    const [source, ranges] = [{ text, offsets: offsetsOf(model, text) }, sentencesOf(text)];
    const spans = spansOf(source, ranges, endsByOffsets(source, ranges), { first: 0, limit: budget });
    const scores = scoresOf(
      spans.map(({ range }) => text.slice(...range)),
      question,
    );
    const scored = spans.map((span, i) => ({ ...span, score: scores[i] }));
    return takeBest(scored, { budget }).map(({ range }) => range);
  };

function bm25(sentences: string[], question: string): number[] {
  const index = new MiniSearch({ fields: ['text'], searchOptions: { bm25: { k: 1.2, b: 0.75, d: 0 } } });
  index.addAll(sentences.map((text, id) => ({ id, text })));
  const scores = sentences.map(() => 0);
  // Word by word, since MiniSearch multiplies a score by the number of words that match.
  for (const word of question.match(/\w+/g) ?? []) for (const { id, score } of index.search(word)) scores[id] += score;
  return scores;
}

const random = new Random(0);
const template = ' Where is';
const rows: Record<string, Row> = {
  'facts-only': (_, { text, facts }) => {
    let end = 0;
    return facts.map((fact) => {
      end = text.indexOf(fact, end) + fact.length;
      return [end - fact.length, end];
    });
  },
  full: (_, { text }) => [[0, text.length]],
  truncation: (model, { text }) => {
    const offsets = offsetsOf(model, text);
    return [
      [0, offsets[budget / 2 - 1][1]],
      [offsets[offsets.length - budget / 2][0], text.length],
    ];
  },
  random: ranking((sentences) => sentences.map(() => random.uniform())),
  bm25: ranking(bm25),
  paper: through({ type: 'youra' }),
  official: through({ type: 'youra', preset: 'official', template }),
  'official-mean': through({ type: 'youra', preset: 'official', template, aggregate: 'mean' }),
  'ratio-template': through({ type: 'youra', baseline: 'template', template }),
  'difference-context': through({ type: 'youra', reaction: 'difference' }),
};

async function main(): Promise<void> {
  const { values, positionals } = parseArgs({
    allowPositionals: true,
    options: { prompts: { type: 'string', default: '100' }, part: { type: 'string', default: 'test' } },
  });
  const [folder, ...names] = positionals;
  const { part } = values;
  if (!folder || names.some((name) => !Object.hasOwn(rows, name) && !name.startsWith('{')))
    throw new Error(`Name a model's folder, and then any of ${Object.keys(rows).join(', ')}.`);
  if (part !== 'test' && part !== 'calibration') throw new Error(`--part is test or calibration, not ${part}.`);
  const backend = await useBackend('auto');
  const model = await loadModel(folder, { kind: 'CausalLM' });
  const all = haystacks(part, Number(values.prompts), characters);
  const meanTokens = (texts: string[]) =>
    Math.round(texts.reduce((sum, text) => sum + offsetsOf(model, text).length, 0) / texts.length);
  const length = meanTokens(all.map(({ text }) => text));
  console.log(`backend ${backend}, ${all.length} ${part} prompts of ${length} tokens on average, budget ${budget}`);
  console.log('row | right answers | fact kept | in the first third | second | last | mean tokens kept');
  for (const name of names.length > 0 ? names : Object.keys(rows)) {
    const results: { right: boolean; kept: boolean; third: number; context: string }[] = [];
    for (const haystack of all) {
      const { text, question, answer, support } = haystack;
      const ranges = await (rows[name] ?? through(JSON.parse(name)))(model, haystack);
      const context = ranges.map((range) => ` ${text.slice(...range).trim()}`).join('');
      const maxTokens = offsetsOf(model, ` ${answer}`).length;
      const reply = await model.generate(context + question, { maxTokens, overflow: 'extend' });
      const kept = ranges.some(([start, end]) => start <= support[0] && end >= support[1]);
      const third = Math.floor((3 * support[0]) / text.length);
      results.push({ right: reply.text.trim() === answer, kept, third, context });
    }
    const groups = [results, ...[0, 1, 2].map((i) => results.filter(({ third }) => third === i))];
    const recalls = groups.map((group) => `${group.filter(({ kept }) => kept).length}/${group.length}`);
    const tokens = meanTokens(results.map(({ context }) => context));
    console.log([name, results.filter(({ right }) => right).length, ...recalls, tokens].join(' | '));
  }
}

void main();
