import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, vi } from 'vitest';
import { loadModel, retrievePassages, Tokenizer } from '../../../src';
import { parseOptions } from '../../../src/data/options';
import { Decoder } from '../../../src/inference/decoder';
import { shortened } from '../../../src/inference/retrieval';
import { piecesOf, takeBest, youra } from '../../../src/inference/youra';
import { aggregates, meanAttention, reactionsOf } from '../../../src/inference/youra/reaction';
import { endsByOffsets, endsBySearch, sentencesOf, sourceOf, spansOf } from '../../../src/inference/youra/sentences';
import { checkTensors, own } from '../../api/support';
import { createModel, tokens } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { describeWithData } from '../../support/data';
import { expectClose } from '../../support/reference';
import { attentionRows, fillQueries, headsOf, runCommand } from '../support/retrieval';

const paper = { layer: 1, reaction: 'ratio', baseline: 'context', baselineWeight: 1, nan: 'error' };
const bytes = Tokenizer.bytes({ special: 'causal' });
const textModel = (options) => createModel({ tokenizer: bytes, vocabularySize: bytes.size, maxLength: 64, ...options });
const sentences = ['Ann ran.', 'Bob sat down.', '鯨は泳ぐ。', 'Mr. Cy hid.', 'Di won!', 'Ed slept late.', 'Flo ate.'];
const text = sentences.join(' ');
const textsOf = (passages) => passages.map((passage) => passage.text);
const opened = (model, options) => youra.open(model.network, parseOptions('youra', youra.options, options), bytes);

describeBackends('YOURA', () => {
  it('scores even attention as worked out by hand', async () => {
    const model = createModel({ dim: 8, heads: 2, layers: 1, attentionBias: false });
    const { weight } = model.network.body.blocks[0].attention.query;
    tf.tidy(() => weight.assign(tf.zerosLike(weight)));
    const reactions = (more) => reactionsOf(model.network, tokens(4), [[1]], { ...paper, layer: 0, ...more });
    const halves = ([reaction]) =>
      [0, 2].map((from) => aggregates['geometric-mean'](reaction.subarray(from, from + 2)));
    const ratios = await reactions({});
    expectClose(ratios[0], [0.384, 0.7385, 1.3714, 3.2], 1e-4);
    expectClose(halves(ratios), [0.5325, 2.0949], 1e-4);
    expectClose(halves(await reactions({ baseline: 'template' })), [1, 1], 1e-4);
    model.dispose();
  });
});

describe("YOURA's reaction", () => {
  checkTensors();
  const context = tokens(12);

  /** The mean attention on the context from the rows of `tail`, or from its own, by a full pass. */
  function expected(model, tail, layer = 1) {
    const rows = attentionRows(headsOf(model, [...context, ...tail], layer), tail.length && 12, (row) => row + 1);
    return context.map((_, key) => rows.reduce((sum, row) => sum + (row[key] ?? 0), 0) / rows.length);
  }

  it('takes the attention of a full pass from the cache', async () => {
    const model = createModel({ keyHeads: 2 });
    const decoder = own(new Decoder(model.network, [0]));
    const [b, a] = [await meanAttention(decoder, context, 12, paper), await meanAttention(decoder, [3, 1], 12, paper)];
    expectClose(b, expected(model, []), 1e-5);
    expectClose(a, expected(model, [3, 1]), 1e-5);
    expect(12 * aggregates.mean(b)).toBeCloseTo(1, 5);
    expect(12 * aggregates.mean(a)).toBeLessThan(0.999);
  });

  it.each([{}, { reversible: true }])("gives the paper's score and the official one, for %j", async (options) => {
    const model = createModel(options);
    const run = async (more) =>
      (
        await reactionsOf(
          model.network,
          context,
          [
            [9, 9, 9],
            [3, 1],
          ],
          { ...paper, ...more },
        )
      )[1];
    const [a, b] = [expected(model, [3, 1], 0), expected(model, [], 0)];
    expectClose(
      await run({ layer: 0 }),
      a.map((x, i) => x / b[i]),
      1e-3,
    );
    const [after, before] = [expected(model, [3, 1]), expected(model, [3])];
    expectClose(
      await run({ reaction: 'difference', baseline: 'template', template: [3], baselineWeight: 0.5 }),
      after.map((x, i) => Math.abs(x - 0.5 * before[i])),
      1e-5,
    );
  });

  it('aggregates without underflow', () => {
    expect(Object.values(aggregates).map((of) => of(Float64Array.of(1, 4)))).toEqual([2, 2.5, 4, 1]);
    expect(aggregates['geometric-mean'](new Float64Array(99).fill(1e-20)) / 1e-20).toBeCloseTo(1);
    expect(aggregates['geometric-mean'](Float64Array.of(0, 1))).toBeGreaterThan(0);
  });

  it('handles a head that is NaN as asked', async () => {
    const model = textModel();
    fillQueries(model, 1, 0, NaN);
    const total = async (nan) => {
      const decoder = own(new Decoder(model.network, [0]));
      return 12 * aggregates.mean(await meanAttention(decoder, context, 12, { layer: 1, nan }));
    };
    expectClose([await total('skip'), await total('zero')], [1, 0.75], 1e-5);
    const retrieve = (nan) => retrievePassages(model, text, '?', { type: 'youra', budget: 8, nan });
    expect(textsOf(await retrieve('truncate'))).toEqual(['Flo ate.']);
    await expect(retrieve(undefined)).rejects.toThrow(/layer 1 is NaN. Set "nan"/);
  });
});

describe("YOURA's sentences", () => {
  const spans = (source, limit, ranges = sentencesOf(source.text)) =>
    spansOf(source, ranges, endsByOffsets(source, ranges), { first: 0, limit });

  it('partition the tokens when one spans two sentences', () => {
    const source = {
      text: 'Go.The end',
      offsets: [
        [0, 2],
        [2, 4],
        [4, 6],
        [6, 10],
      ],
    };
    expect(
      spans(
        source,
        9,
        sentencesOf(source.text, () => ['Go.', 'The end']),
      ),
    ).toEqual([
      { from: 0, to: 2, range: [0, 3] },
      { from: 2, to: 4, range: [3, 10] },
    ]);
  });

  it('are the same by offsets, by decoding and by Algorithm 1', () => {
    const tokenizer = Tokenizer.train(text.repeat(2), { vocabularySize: 270 });
    const { ids, offsets } = tokenizer.encodeWithOffsets(text);
    const ranges = sentencesOf(text);
    const ends = endsByOffsets({ text, offsets }, ranges);
    expect(ends.map((end, i) => tokenizer.decode(ids.slice(ends[i - 1] ?? 0, end)).trim())).toEqual(sentences);
    expect(endsByOffsets(sourceOf(ids, tokenizer), ranges)).toEqual(ends);
    expect(endsBySearch(ids, text, ranges, tokenizer)).toEqual(ends);
    // The same text in more tokens than encoding gives, so that every guess is short.
    expect(endsBySearch(bytes.encode('Ann ran. Bob sat down.'), text, ranges.slice(0, 2), tokenizer)).toEqual([8, 22]);
  });

  it('are cut between words or characters when too long', () => {
    const cut = (long) => {
      const ids = bytes.encode(long);
      return spans(sourceOf(ids, bytes), 10).map(({ from, to }) => bytes.decode(ids.slice(from, to)));
    };
    expect(cut('one two three four five')).toEqual(['one two', ' three', ' four five']);
    expect(cut('鯨鯨鯨鯨鯨鯨鯨')).toEqual(['鯨鯨鯨', '鯨鯨鯨', '鯨']);
  });

  it('fill pieces whole, and the budget best first', () => {
    const all = [
      [0, 4, 2],
      [4, 6, 0],
      [6, 11, 1],
      [11, 14, 3],
    ].map(([from, to, score]) => ({ from, to, score }));
    expect(piecesOf(all, 8)).toEqual([
      { from: 0, to: 6 },
      { from: 6, to: 14 },
    ]);
    const taken = (limits) => takeBest(all, limits).map(({ score }) => score);
    expect(taken({ budget: 11 })).toEqual([2, 3]);
    expect(taken({ budget: 12 })).toEqual([2, 1, 3]);
    expect(taken({ budget: 12, separator: 1 })).toEqual([2, 3]);
    expect(taken({ budget: 99, count: 1 })).toEqual([3]);
  });
});

describe('retrievePassages with YOURA', () => {
  checkTensors();

  it.each([{}, { positions: 'learned' }])('keeps the best sentences with their offsets, for %j', async (options) => {
    const model = textModel(options);
    const retrieve = (more) => retrievePassages(model, text, ' Who?', { type: 'youra', ...more });
    const all = await retrieve({ budget: Infinity });
    expect(textsOf(all)).toEqual(sentences);
    expect(all.map(({ start, end }) => text.slice(start, end))).toEqual(sentences);
    expect(await retrieve({ budget: Infinity, alignment: 'search' })).toEqual(all);
    const best = (count) => all.filter(({ score }) => all.filter((other) => other.score > score).length < count);
    expect(await retrieve({ budget: Infinity, sentenceShare: 0.3 })).toEqual(best(2));
    expect(await retrieve({ budget: bytes.encode(text).length - 1 })).toEqual(best(5));
  });

  it('reads each piece on its own, once for all questions and for all its copies', async () => {
    const model = textModel();
    const method = { type: 'youra', budget: Infinity, chunkSize: 9, layer: 1, preset: 'official', template: ' Wh' };
    const repeated = ' Ann ran.'.repeat(3);
    const forward = vi.spyOn(model.network.body, 'forward');
    const [, second] = await retrievePassages(model, repeated, [' Why?', ' Who ran?'], method);
    expect(forward.mock.calls.map(([[ids]]) => ids.length)).toEqual([9, 3, 5, 9]);
    expect(new Set(second.map(({ score }) => score)).size).toBe(1);
    expect(await retrievePassages(model, repeated, ' Who ran?', method)).toEqual(second);
  });

  it.each([
    [{ template: ' W' }, { reaction: 'ratio', baseline: 'template', aggregate: 'mean' }],
    [{ preset: 'paper' }, { reaction: 'ratio', baseline: 'context', aggregate: 'geometric-mean' }],
    [{ reaction: 'difference' }, { baseline: 'context', aggregate: 'geometric-mean' }],
  ])('completes %j with %j', async (given, rest) => {
    const model = textModel();
    const retrieve = (more) => retrievePassages(model, text, ' Who?', { type: 'youra', ...given, ...more });
    expect(await retrieve({})).toEqual(await retrieve(rest));
  });

  it('by name takes the text before the question as its template, up to a line break in the query', async () => {
    const model = textModel();
    const retrieve = (query, more) => retrievePassages(model, `${text} The end.`, query, { type: 'youra', ...more });
    expect(await retrieve(' Who?', { budget: 30 })).toEqual(
      await retrieve('The end. Who?', { budget: 30, template: 'The end.' }),
    );
    const question = '\nWho sat down?';
    expect(await retrieve(` So${question}`, { budget: 30 })).toEqual(
      await retrieve(` So${question}`, { budget: 30, template: ' end. So' }),
    );
  });

  it('takes any splitter, and an empty text', async () => {
    const model = textModel();
    const method = { type: 'youra', splitter: (all) => all.split('|') };
    expect(textsOf(await retrievePassages(model, 'a b|c. D', '?', method))).toEqual(['a b|', 'c. D']);
    for (const empty of ['', ' \n']) expect(await retrievePassages(model, empty, '?', 'youra')).toEqual([]);
  });

  it.each([
    ['', 'youra', /question is empty/],
    [[1], 'youra', /a question must be a string, but got 1/],
    ['?', 'star', /must be one of ilre, youra, but got "star"/],
    ['?', { type: 'youra', queryLength: 3 }, /unknown option "queryLength"/],
    ['?', { type: 'youra', preset: 'paper', template: 'Q' }, /"template" needs baseline/],
    ['?', { type: 'youra', baselineWeight: 0.5 }, /"baselineWeight" needs reaction/],
    ['?', { type: 'youra', splitter: () => ['nowhere'] }, /parts of the text in order, but gave "nowhere"/],
    ['?'.repeat(64), 'youra', /a query of 64 tokens leaves no room/],
  ])('refuses %j with %j', async (question, method, message) => {
    await expect(retrievePassages(textModel(), text, question, method)).rejects.toThrow(message);
  });
});

describe('the youra context', () => {
  checkTensors();
  const prompt = `${text} Who?`;

  it('with an unlimited budget is plain decoding', async () => {
    const model = textModel();
    const prompts = [prompt, 'Hi.'];
    const plain = await model.generateBatch(prompts, { maxTokens: 6 });
    const context = { type: 'youra', budget: Infinity };
    expect(await model.generateBatch(prompts, { maxTokens: 6, context })).toMatchObject(plain);
  });

  it('continues the passages and the query', async () => {
    const model = textModel();
    const passages = await retrievePassages(model, ` ${text}`, ' Who?', 'youra');
    const context = { type: 'youra', queryLength: 5 };
    expect(await model.generate(` ${prompt}`, { maxTokens: 6, context })).toMatchObject(
      await model.generate(` ${textsOf(passages).join(' ')} Who?`, { maxTokens: 6 }),
    );
  });

  it('keeps a start token, and marks gaps within the budget', async () => {
    const ids = [bytes.special.eos, ...bytes.encode(prompt)];
    const [{ ids: short }] = await shortened(
      opened(textModel(), { preset: 'paper', budget: 45, separator: '…' }),
      [ids],
      5,
    );
    expect(short[0]).toBe(bytes.special.eos);
    expect(short.length).toBeLessThanOrEqual(1 + 45 + 5);
    const parts = bytes.decode(short.slice(0, -5)).split('…');
    expect(parts.length).toBeGreaterThan(1);
    for (const [i, part] of parts.entries())
      expect([text.includes(part), i > 0 && text.includes(parts[i - 1] + part)]).toEqual([true, false]);
  });

  it('works by its name, and frees everything when left early', async () => {
    for await (const piece of textModel().stream(prompt, { context: 'youra' })) {
      expect(piece.id).toBeTypeOf('number');
      break;
    }
  });

  it('refuses a model without a tokenizer, and pieces past learned positions', async () => {
    await expect(createModel().generate([1], { context: 'youra' })).rejects.toThrow(/no tokenizer/);
    const context = { type: 'youra', chunkSize: 60 };
    await expect(textModel({ positions: 'learned' }).generate(prompt, { context })).rejects.toThrow(
      /Lower "chunkSize"/,
    );
  });

  it('is reached from the command line', async () => {
    const model = textModel();
    const set = { budget: 16, preset: 'official' };
    const { ids } = await runCommand(model, { prompt, maxTokens: 6, context: 'youra', set });
    expect(ids).toEqual((await model.generate(prompt, { maxTokens: 6, context: { type: 'youra', ...set } })).ids);
    expect(ids).not.toEqual((await model.generate(prompt, { maxTokens: 6 })).ids);
  });
});

describeWithData('retrieval with an imported Llama', ['hf-llama-story-656k'], (folder) => {
  checkTensors();

  it.each(['ilre', 'youra'])('%s shortens a story past the trained length', async (type) => {
    const model = own(await loadModel(folder));
    const story = Array.from({ length: 90 }, (_, i) => `Tim saw ${i} birds in the tree.`).join(' ');
    const passages = await retrievePassages(model, story, 'Tim saw', { type, budget: 40 });
    const kept = passages.reduce((sum, { start, end }) => sum + end - start, 0);
    expect(kept).toBeGreaterThan(30);
    expect(kept).toBeLessThan(story.length / 8);
    expect((await model.generate(story, { maxTokens: 3, stopTokens: [], context: type })).ids).toHaveLength(3);
  });
});
