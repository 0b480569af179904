import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { Tokenizer } from '../../../src';
import { Random } from '../../../src/data/random';
import { copier } from '../../../src/inference/token-timing/copier';
import { parseDraft, resolveDraft } from '../../../src/inference/token-timing/options';
import { fixedSchedule } from '../../../src/inference/token-timing/schedule';
import { Spellings } from '../../../src/inference/token-timing/spellings';
import { vote } from '../../../src/inference/token-timing/vote';
import { checkTensors } from '../../api/support';
import { createModel } from '../../inference/support';
import { constantModel, enumerate, listed, meanOf, modelOf, tokenizerOf } from './support';

/** A clock that only passes of these models move, by a cost for each pass and one for each further row. */
function clockOf(...costs) {
  const clock = { now: 0 };
  const spies = costs.map(([{ network }, pass, row]) => {
    const forward = network.body.forward.bind(network.body);
    return vi.spyOn(network.body, 'forward').mockImplementation((sequences, options) => {
      clock.now += pass + row * (sequences.flat().length - 1);
      return forward(sequences, options);
    });
  });
  spies.push(vi.spyOn(performance, 'now').mockImplementation(() => clock.now));
  onTestFinished(() => {
    for (const spy of spies) spy.mockRestore();
  });
  return clock;
}

describe('a draft by name', () => {
  checkTensors();

  /** The time with the draft over that without, where a step of the target costs 100. */
  async function timeWith(chances, { step, row }) {
    const [target, draft] = [constantModel([0.9, 0.1]), constantModel(chances)];
    const clock = clockOf([target, 100, row], [draft, step, 0]);
    const { ids } = await target.generate([0], { maxTokens: 128, draft });
    expect(ids).toEqual(new Array(128).fill(0));
    return clock.now / (128 * 100);
  }

  it('guesses far when it is right, whatever its own confidence', async () => {
    expect(await timeWith([0.99, 0.01], { step: 2, row: 4 })).toBeLessThan(0.2);
    expect(await timeWith([0.55, 0.45], { step: 2, row: 4 })).toBeLessThan(0.3);
  });

  it.each([
    ['sure and wrong', [0.01, 0.99], { step: 2, row: 4 }],
    ['unsure and wrong', [0.45, 0.55], { step: 10, row: 4 }],
    ['wrong where rows are dear', [0.01, 0.99], { step: 2, row: 30 }],
    ['right and slower than the target', [0.99, 0.01], { step: 150, row: 4 }],
  ])('costs at most a tenth when it is %s', async (_, chances, costs) => {
    expect(await timeWith(chances, costs)).toBeLessThan(1.1);
  });

  it('does not read a prompt that is too long for its size', async () => {
    const [target, draft] = [constantModel([0.9, 0.1]), constantModel([0.9, 0.1])];
    clockOf([target, 100, 20], [draft, 1, 20]);
    expect((await target.generate(new Array(30).fill(0), { maxTokens: 8, draft })).draft.proposed).toBe(0);
  });

  it.each(['copy', 'exact', 'standard'])('gives a seed one text whatever the clock says, with %s', async (kind) => {
    const [target, model] = [constantModel([0.7, 0.2, 0.1]), constantModel([0.8, 0.1, 0.1])];
    const draft = kind === 'copy' ? kind : { model, rule: kind };
    const options = { maxTokens: 40, temperature: 1, topP: 0.95, repetitionPenalty: 1.2, seed: 5 };
    const results = [];
    for (const row of [1, 100]) {
      clockOf([target, 100, row]);
      results.push(await target.generateBatch([[0], [1, 0]], { ...options, draft }));
      vi.restoreAllMocks();
    }
    const [cheap, dear] = results;
    const idsOf = (all) => all.map(({ ids }) => ids);
    expect(idsOf(cheap)).toEqual(idsOf(dear));
    expect(cheap[0].draft.accepted).toBeGreaterThan(0);
    if (kind === 'standard') return;
    expect(idsOf(cheap)).toEqual(idsOf(await target.generateBatch([[0], [1, 0]], options)));
    expect(cheap[0].draft.proposed).toBeGreaterThan(dear[0].draft.proposed);
  });

  it('takes the standard rule only where no seed is owed its text', () => {
    const ruleOf = (temperature, seeded, oneVocabulary) =>
      resolveDraft(parseDraft({}, false), { temperature, seeded, oneVocabulary }).rule;
    const calls = [ruleOf(1, false, true), ruleOf(1, true, true), ruleOf(1, false, false), ruleOf(0, false, true)];
    expect(calls).toEqual(['standard', 'exact', 'exact', 'exact']);
  });

  it("keeps the target's distribution while it adapts under that rule", async () => {
    const [target, draft] = [constantModel([0.5, 0.5], undefined, { ffnDim: 256 }), constantModel([0.8, 0.2])];
    clockOf([target, 100, 5], [draft, 1, 0]);
    const outcomes = await enumerate(() => target.generate([0], { maxTokens: 5, temperature: 1, ...listed, draft }));
    expect(meanOf(outcomes, ({ draft }) => draft.accepted)).toBeGreaterThan(0.7);
    for (const { ids } of outcomes)
      expect(meanOf(outcomes, (other) => Number(`${other.ids}` === `${ids}`))).toBeCloseTo(1 / 32, 5);
  });
});

describe("the vote on a target's tokens", () => {
  /** What a draft that always gives these chances to its tokens guesses, and in how many steps. */
  function guessed(chances, target, { count = 1, owed = '' } = {}) {
    const draft = tokenizerOf(Object.keys(chances));
    const [from, to] = [draft, target].map((tokenizer) => new Spellings(tokenizer, tokenizer.size));
    const attempt = vote(from, to, { lead: owed, owed }, ({ length }) => length < count);
    let [state, steps] = [attempt.next(), 0];
    for (; !state.done; steps++) state = attempt.next(Float32Array.from(Object.values(chances), Math.log));
    return { tokens: state.value.map(({ id }) => to.of[id]), chances: state.value.map(({ p }) => p), steps };
  }
  const letters = tokenizerOf([...'abc']);

  it('adds up the spellings of a token, and reads the next from those that agree', () => {
    const { tokens, chances, steps } = guessed({ c: 0.4, ab: 0.35, ac: 0.25 }, letters, { count: 2 });
    expect([tokens, steps]).toEqual([['a', 'b'], 1]);
    expect(chances).toEqual([expect.closeTo(0.6, 5), expect.closeTo(0.35 / 0.6, 5)]);
  });

  it('finishes a token that the draft has only begun', () => {
    const { tokens, chances } = guessed({ a: 0.9, b: 0.1 }, tokenizerOf(['a', 'b', 'aa'], [['a', 'a']]));
    expect([tokens, chances]).toEqual([['aa'], [expect.closeTo(0.81, 5)]]);
  });

  it('weighs every way to write again what is owed', () => {
    // "a" and then "c" has 0.25 · 0.55, which is less than "ab" has.
    expect(guessed({ a: 0.25, c: 0.55, ab: 0.2 }, letters, { owed: 'a' }).tokens).toEqual(['b']);
    expect(guessed({ a: 0.3, c: 0.62, ab: 0.08 }, letters, { owed: 'a' }).tokens).toEqual(['c']);
  });

  it("leaves a batch's text as it is, with tokens that end inside a character", async () => {
    const target = modelOf(tokenizerOf(['a', '\xc3', '\xa9']), { maxLength: 16, ffnDim: 256 });
    const draft = modelOf(tokenizerOf(['\xc3\xa9', 'a\xc3', '\xa9', 'a', '\xc3'], [['\xc3', '\xa9']]), { dim: 4 });
    clockOf([target, 100, 1], [draft, 1, 0]);
    const [prompts, options] = [['aé', 'é', 'aaa'], { maxTokens: 24, temperature: 1, seed: 1 }];
    const results = await target.generateBatch(prompts, { ...options, draft });
    expect(results).toMatchObject(await target.generateBatch(prompts, options));
    for (const { draft } of results) expect(draft.accepted).toBeGreaterThan(0);
  });
});

describe("the draft 'copy'", () => {
  checkTensors();

  async function guessesAfter(ids, room = 4) {
    const guesser = copier(1, 8, fixedSchedule(0));
    guesser.commit([ids.slice(0, 2)]);
    guesser.commit([ids.slice(2)]);
    return (await guesser.propose([room]))[0].map(({ id }) => id);
  }

  it('follows the longest earlier match, and of those the latest', async () => {
    expect(await guessesAfter([1, 2, 3, 4, 5, 6, 2, 7, 1, 2])).toEqual([3, 4, 5, 6]);
    expect(await guessesAfter([2, 3, 2, 4, 5, 6, 7, 2])).toEqual([4, 5, 6, 7]);
    expect(await guessesAfter([9, 1, 2, 1])).toEqual([2, 1, 2, 1]);
    expect(await guessesAfter([1, 2, 3])).toEqual([]);
    expect(await guessesAfter([1, 1], 0)).toEqual([]);
  });

  it("leaves any prompt's greedy text as it is, in a batch that slides", async () => {
    const [target, random] = [createModel({ vocabularySize: 4, maxLength: 16 }), new Random(1)];
    const prompts = [1, 5, 14].map((length) => Array.from({ length }, () => random.below(4)));
    const results = await target.generateBatch(prompts, { maxTokens: 24, draft: { model: 'copy', confidence: 0 } });
    expect(results).toMatchObject(await target.generateBatch(prompts, { maxTokens: 24 }));
    expect(results.some(({ draft }) => draft.accepted > 0)).toBe(true);
    expect(results.some(({ draft }) => draft.accepted < draft.proposed)).toBe(true);
  });

  it('works in a chat, where a reply may stop among accepted guesses', async () => {
    const json = Tokenizer.characters('abc').toJSON();
    const chatTemplate = "{% for m in messages %}{{ m['content'] }}c{% endfor %}";
    const tokenizer = Tokenizer.fromJSON(json.tokenizer, { ...json.config, chat_template: chatTemplate });
    const target = modelOf(tokenizer, { maxLength: 128 });
    clockOf([target, 100, 1]);
    const talk = async (draft) => {
      const chat = target.chat({ draft, maxTokens: 12, temperature: 0.5, seed: 1 });
      const replies = [];
      for (const stop of [[], ['aaa', 'bbb', 'ccc', 'aba', 'bab', 'cac'], []])
        replies.push(await chat.send('abab', { stop }));
      chat.dispose();
      return replies;
    };
    const replies = await talk('copy');
    expect(replies).toMatchObject(await talk(undefined));
    expect(replies[2].draft.accepted).toBeGreaterThan(0);
  });
});
