import * as tf from '@tensorflow/tfjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { attentionTypes, calibrateTokenTiming, Tokenizer } from '../../../src';
import { generate } from '../../../src/cli/generate';
import { checkTensors, temporaryFolder } from '../../api/support';
import { createModel, lastLogits, tokens } from '../../inference/support';
import { describeBackends } from '../../support/backends';
import { constantModel, enumerate, listed, meanOf, modelOf, tokenizerOf } from './support';

// "é" is C3 A9. The target writes it byte by byte, and the draft's tokens end before, inside and after it.
const bytewise = tokenizerOf(['a', '\xc3', '\xa9']);
const merged = tokenizerOf(
  ['\xc3\xa9', 'a\xc3', '\xa9', 'a', '\xc3'],
  [
    ['\xc3', '\xa9'],
    ['a', '\xc3'],
  ],
);
const reordered = tokenizerOf(['\xa9', '\xc3', 'a']);
const rules = ['exact', 'paper', 'tli', 'standard'];
const pairFor = (rule) => [modelOf(bytewise), modelOf(rule === 'standard' ? bytewise : merged, { dim: 4 })];
const withoutReport = ({ draft: _, ...rest }) => rest;

/** The target's weights under another tokenizer of the same tokens, with a window so short that it sometimes errs. */
function nearCopy(target, tokenizer) {
  const copy = modelOf(tokenizer, { maxLength: 3, positions: 'learned' });
  const order = tokenizer === reordered ? [2, 1, 0] : [0, 1, 2];
  const rows = { tokens: order, 'output.weight': order, positions: [0, 1, 2] };
  for (const [name, weight] of target.weights)
    tf.tidy(() => copy.weights.get(name).assign(rows[name] ? tf.gather(weight, rows[name]) : weight));
  return copy;
}

/** Checks that a draft changes nothing, and that its guesses were both accepted and rejected. */
async function expectUnchanged(target, prompts, draft, options) {
  const results = await target.generateBatch(prompts, { ...options, draft });
  expect(results.map(withoutReport)).toEqual(await target.generateBatch(prompts, options));
  const total = (key) => results.reduce((sum, { draft }) => sum + draft[key], 0);
  expect(total('accepted')).toBeGreaterThan(0);
  expect(total('accepted')).toBeLessThan(total('proposed'));
}

describeBackends('TokenTiming', (backend) => {
  checkTensors(backend);

  it("gives the target's own samples with another tokenizer's draft", () => {
    const [target, model] = pairFor('exact');
    const options = { maxTokens: 7, temperature: 2, seed: 1 };
    return expectUnchanged(target, ['aé', 'é'], { model, tokens: 2, confidence: 0 }, options);
  });
});

describe('greedy decoding with a draft', () => {
  checkTensors();

  it.each(rules)("is the target's under %s, in a batch that slides", (rule) => {
    const target = modelOf(bytewise, { maxLength: 8, positions: 'learned' });
    const positions = target.weights.get('positions');
    tf.tidy(() => positions.assign(tf.mul(positions, 9))); // or it would repeat one token
    const draft = {
      model: nearCopy(target, rule === 'standard' ? bytewise : reordered),
      rule,
      tokens: 3,
      confidence: 0,
    };
    return expectUnchanged(target, ['aéa', [1], 'é'], draft, { maxTokens: 12 });
  });

  const rewindable = Object.keys(attentionTypes).filter((type) => attentionTypes[type].cache && type !== 'lisa');
  it.each(rewindable)("is the target's with %s attention", (attention) => {
    const draft = { model: constantModel([0.6, 0.4]), tokens: 2 };
    const options = { maxTokens: 5, temperature: 3, seed: 2 };
    return expectUnchanged(createModel({ vocabularySize: 2, layers: 1, attention }), [[0, 1, 1], [1]], draft, options);
  });

  it('survives a draft that cannot write the text, or gives no finite logit', async () => {
    const [target, broken] = [modelOf(Tokenizer.bytes()), modelOf(merged)];
    tf.tidy(() => broken.weights.get('finalNorm.bias').assign(tf.fill([8], NaN)));
    const plain = await target.generate('a猫', { maxTokens: 8 });
    for (const draft of [modelOf(Tokenizer.characters('xyz', { special: 'causal' })), broken])
      expect(withoutReport(await target.generate('a猫', { maxTokens: 8, draft }))).toEqual(plain);
  });

  it('takes k + 1 tokens from a pass when the draft is right, and stops where plain decoding does', async () => {
    const target = createModel();
    const draft = { model: target, tokens: 4, confidence: 0 };
    const { ids, draft: report } = await target.generate(tokens(5), { maxTokens: 13, draft });
    expect(report).toEqual({ passes: 4, proposed: 9, accepted: 9, biased: false });
    const stopTokens = [ids.find((id) => id !== ids[0] && id !== ids[1])];
    expect(await target.generate(tokens(5), { stopTokens, draft })).toMatchObject({
      ids: ids.slice(0, ids.indexOf(stopTokens[0])),
      stopped: 'stop-token',
    });
  });

  it('ends at once when aborted, and frees both caches when left', async () => {
    const [target, controller, pieces] = [createModel(), new AbortController(), []];
    const draft = { model: target, confidence: 0 };
    for await (const piece of target.stream(tokens(5), { draft, signal: controller.signal }))
      if (pieces.push(piece) === 3) controller.abort();
    expect(pieces.map(({ stopped }) => stopped)).toEqual([undefined, undefined, undefined, 'aborted']);
    for await (const piece of target.stream(tokens(5), { draft })) if (pieces.push(piece) === 7) break;
  });

  it('lets the draft finish a token that the target cut short', async () => {
    const target = constantModel([1, 0], tokenizerOf(['b', 'a']));
    const model = constantModel([0.9, 0.01, 0.09], tokenizerOf(['a', 'b', 'bb'], [['b', 'b']]));
    // After "ab" the draft's favourite is "a", but it has to write the "b" again, and then prefers "bb".
    const { draft } = await target.generate('a', { maxTokens: 3, draft: { model, tokens: 1 } });
    expect(draft).toMatchObject({ passes: 2, accepted: 1 });
  });

  it('lets it take back several tokens that begin one', async () => {
    const target = constantModel([1, 0], tokenizerOf(['b', 'a']));
    const model = constantModel([0.9, 0.01, 0.09], tokenizerOf(['a', 'b', 'bbb']));
    // Only from before both of the last two letters does "bbb" add exactly one, and the first guess is then the only one.
    const { draft } = await target.generate('ab', { maxTokens: 4, draft: { model, tokens: 1 } });
    expect(draft).toMatchObject({ passes: 3, proposed: 1, accepted: 1 });
  });

  it('stops at low confidence, and drops guesses below the cutoff', async () => {
    const target = constantModel([0.9, 0.1], tokenizerOf(['a', 'b']));
    const model = constantModel([0.7, 0.3], tokenizerOf(['aa', 'b']));
    const passes = async (options) =>
      (await target.generate('b', { maxTokens: 8, draft: { model, tokens: 3, ...options } })).draft.passes;
    const settings = [{ confidence: 0.6, cutoff: 0.6 }, { confidence: 0.8 }, { cutoff: 0.8 }];
    expect(await Promise.all(settings.map(passes))).toEqual([2, 4, 8]);
  });
});

describe('sampling with a draft', () => {
  checkTensors();

  /** The largest difference between an output's probability and the target's for it. */
  async function errorOf(rule, sampling, maxTokens) {
    const [target, model] = pairFor(rule);
    const [prompt, draft] = [[0, 1, 2], { model, rule, tokens: 2, confidence: 0.3 }];
    const outcomes = await enumerate(() => target.generate(prompt, { ...sampling, maxTokens, draft }));
    expect(meanOf(outcomes, ({ draft }) => draft.accepted)).toBeGreaterThan(0.1);
    expect(outcomes.some(({ text }) => text.includes('é'))).toBe(true);
    const next = new Map();
    const chanceOf = (ids) =>
      ids.reduce((product, id, i) => {
        const before = [...prompt, ...ids.slice(0, i)];
        if (!next.has(`${before}`)) next.set(`${before}`, lastLogits(target, before));
        const logits = next.get(`${before}`);
        const least = logits.toSorted((a, b) => b - a)[(sampling.topK ?? 3) - 1];
        const weights = logits.map((logit) => (logit < least ? 0 : Math.exp(logit / sampling.temperature)));
        return (product * weights[id]) / weights.reduce((a, b) => a + b);
      }, 1);
    const shareOf = (ids) => meanOf(outcomes, (other) => Number(`${other.ids}` === `${ids}`));
    return Math.max(...outcomes.map(({ ids }) => Math.abs(shareOf(ids) - chanceOf(ids))));
  }

  it.each([
    ['exact', 4, { topK: 2 }],
    ['exact', 3, {}],
    ['standard', 4, { topK: 2 }],
    ['tli', 3, { topK: 2 }],
  ])(
    "has the target's distribution under %s, over %d tokens that split characters",
    async (rule, maxTokens, filter) => {
      expect(await errorOf(rule, { temperature: 1.5, ...listed, ...filter }, maxTokens)).toBeLessThan(1e-5);
    },
  );

  it("has another under the paper's rule", async () => {
    expect(await errorOf('paper', { temperature: 1.5, topK: 2 }, 3)).toBeGreaterThan(0.01);
  });

  // The first token follows the prompt and the last has no guess, so the second of three shows a rule alone.
  const secondToken = (target, prompt, draft) =>
    enumerate(() =>
      target.generate(prompt, { maxTokens: 3, temperature: 1, ...listed, draft: { tokens: 1, ...draft } }),
    );

  it.each([
    ['paper', 0.65, 0.7],
    ['standard', 0.5, 0.7],
    ['exact', 0.5, 0.5],
  ])('turns p = 0.8 and q = 0.5 under %s into %d, accepting %d', async (rule, share, acceptance) => {
    const outcomes = await secondToken(constantModel([0.5, 0.5]), [0], { model: constantModel([0.8, 0.2]), rule });
    expect(meanOf(outcomes, ({ ids }) => Number(ids[1] === 0))).toBeCloseTo(share, 5);
    expect(meanOf(outcomes, ({ draft }) => draft.accepted)).toBeCloseTo(acceptance, 5);
    expect(outcomes[0].draft.biased).toBe(rule === 'paper');
  });

  it("shows that the paper's p is not the chance of a guess", async () => {
    const target = constantModel([0.4, 0, 0, 0.6], tokenizerOf([...'abcd']));
    const model = constantModel([0.4, 0.4, 0.2], tokenizerOf(['ab', 'ac', 'd']));
    const shareOfA = async (rule) =>
      meanOf(await secondToken(target, 'd', { model, rule }), ({ ids }) => Number(ids[1] === 0));
    expect(await shareOfA('paper')).toBeCloseTo(0.8, 5);
    expect(await shareOfA('exact')).toBeCloseTo(0.4, 5);
  });
});

describe('the draft option', () => {
  checkTensors();

  it.each([
    [() => 'folder', /"draft" must be a CausalLM/],
    [() => ({ rule: 'tli' }), /"draft" must be a CausalLM/],
    [() => ({ model: modelOf(merged), k: 2 }), /draft: unknown option "k"/],
    [() => ({ model: modelOf(merged), rule: 'standard' }), /needs one vocabulary/],
    [() => ({ model: modelOf(merged), rule: 'tli', cutoff: 0.1 }), /would bias/],
    [() => ({ model: modelOf(tokenizerOf(['x'])), rule: 'tli' }), /tokens that both models have/],
    [() => ({ model: 'copy', rule: 'paper' }), /'copy' has no probabilities/],
    [() => createModel(), /both models need a tokenizer/],
    [() => modelOf(merged, { attention: 'lisa' }), /cannot be rolled back/],
  ])('refuses case %#', async (draft, message) => {
    await expect(modelOf(bytewise).generate('aé', { draft: draft() })).rejects.toThrow(message);
  });

  it('refuses a context, and a target that cannot go back', async () => {
    const draft = createModel();
    await expect(draft.generate([1], { draft, context: 'star' })).rejects.toThrow(/cannot take back the guesses/);
    await expect(createModel({ attention: 'lisa' }).stream([1], { draft }).next()).rejects.toThrow(/rolled back/);
  });

  it('has its band calibrated from the offsets of unbanded alignments', async () => {
    const [target, model] = [constantModel([1], tokenizerOf(['a'])), constantModel([1, 0], tokenizerOf(['aaaa', 'a']))];
    // The draft's one token rewrites the last letter and adds three, which are 0, 1 and 2 from the diagonal.
    const draft = { model, rule: 'paper', tokens: 1 };
    const { band, offset, trials } = await calibrateTokenTiming(target, ['a'], { maxTokens: 6, draft });
    expect([offset, trials.map(({ band }) => band)]).toEqual([2, [1, 2]]);
    expect(trials[band - 1].tokensPerSecond).toBe(Math.max(...trials.map((one) => one.tokensPerSecond)));
    await expect(calibrateTokenTiming(target, ['a'], { draft: { model } })).rejects.toThrow(/a band matters only/);
  });
});

describe('longspan generate --draft', () => {
  it('reports what the API does, and takes --set', async () => {
    const [target, model, folders] = [...pairFor('exact'), [temporaryFolder(), temporaryFolder()]];
    await Promise.all([target.save(folders[0]), model.save(folders[1])]);
    const log = vi.spyOn(console, 'log').mockReturnValue();
    onTestFinished(() => log.mockRestore());
    const options = { maxTokens: 6, temperature: 1, seed: 3 };
    const set = { rule: 'paper', 'draft.tokens': 2 };
    await generate(folders[0], { ...options, prompt: 'aé', draft: folders[1], set, json: true });
    const expected = await target.generate('aé', { ...options, draft: { model, rule: 'paper', tokens: 2 } });
    expect(JSON.parse(log.mock.calls[0][0])).toMatchObject(expected);
    await generate(folders[0], { ...options, prompt: 'aéaé', draft: 'copy', set: { tokens: 2 }, json: true });
    const copied = await target.generate('aéaé', { ...options, draft: { model: 'copy', tokens: 2 } });
    expect(copied.draft.proposed).toBeGreaterThan(0);
    expect(JSON.parse(log.mock.calls[1][0])).toMatchObject(copied);
  });
});
