import { describe, expect, it } from 'vitest';
import { Tokenizer } from '../../src';
import { StopStrings } from '../../src/api/text/stop-strings';
import { Random } from '../../src/data/random';
import { distribution, draw, sample } from '../../src/inference/sampler';
import { checkTensors } from '../api/support';
import { expectClose, randomValues } from '../support/reference';
import { createModel, lastLogits, tokens } from './support';

checkTensors();

/** By a full sort. */
function reference(logits, { temperature, topK = Infinity, topP, minP = 0 }) {
  const order = [...logits.keys()].sort((a, b) => logits[b] - logits[a] || a - b).slice(0, topK);
  const weights = order.map((id) => Math.exp((logits[id] - logits[order[0]]) / temperature));
  const wanted = topP * weights.reduce((a, b) => a + b);
  let [kept, total] = [0, 0];
  while (kept < order.length && total < wanted && weights[kept] >= minP) total += weights[kept++];
  return { tokens: order.slice(0, kept), probabilities: weights.slice(0, kept).map((weight) => weight / total) };
}

describe('filters', () => {
  it('keep and draw what a full sort would, with ties and impossible tokens', () => {
    const random = new Random(5);
    for (let seed = 0; seed < 150; seed++) {
      const step = [0, 0.5][seed % 2];
      const logits = randomValues(1 + random.below(600), seed, [0.01, 1, 30][seed % 3]).map((x, i) =>
        i % 7 === 3 ? -1 / 0 : step ? Math.round(x / step) * step : x,
      );
      const sampling = {
        temperature: 0.2 + 2 * random.uniform(),
        topP: 0.01 + 0.98 * random.uniform(),
        minP: seed % 5 === 0 ? random.uniform() : undefined,
        topK: seed % 4 === 0 ? 1 + random.below(40) : undefined,
      };
      const [expected, actual] = [reference(logits, sampling), distribution(logits, sampling)];
      expect(actual.tokens).toEqual(expected.tokens);
      expectClose(actual.probabilities, expected.probabilities, 1e-9);
      expect(sample(logits, sampling, new Random(seed))).toBe(
        expected.tokens[new Random(seed).choose(expected.probabilities)],
      );
    }
  });

  it('draw by temperature and min-p alone what the listed distribution would', () => {
    for (let seed = 0; seed < 90; seed++) {
      const logits = randomValues(1 + 7 * seed, seed, [0.01, 1, 30][seed % 3]).map((x, i) =>
        i % 7 === 3 ? -1 / 0 : x,
      );
      const sampling = { temperature: 0.2 + seed / 50, topP: 1, minP: [undefined, 0.3][seed % 2] };
      expect(sample(logits, sampling, new Random(seed))).toBe(draw(distribution(logits, sampling), new Random(seed)));
    }
  });

  it('keep by min-p alone the tokens near the best', () => {
    const logits = Float32Array.from([0.1, 0.6, 0.05, 0.25], Math.log);
    expect(distribution(logits, { temperature: 1, topP: 1, minP: 0.15 }).tokens).toEqual([0, 1, 3]);
  });
});

it.each([false, true])('penalises the prompt and the text so far (draft: %s)', async (drafted) => {
  const model = createModel();
  const ids = tokens(3);
  for (let i = 0; i < 10; i++) {
    const logits = lastLogits(model, ids).map((x, id) => (!ids.includes(id) ? x : x > 0 ? x / 3 : x * 3));
    ids.push(logits.indexOf(Math.max(...logits)));
  }
  const options = { maxTokens: 10, draft: drafted ? model : undefined };
  expect((await model.generate(tokens(3), { ...options, repetitionPenalty: 3 })).ids).toEqual(ids.slice(3));
  expect((await model.generate(tokens(3), options)).ids).not.toEqual(ids.slice(3));
});

describe('stop strings', () => {
  it('cut any text where a search of the whole would, however it arrives', () => {
    const random = new Random(1);
    const word = (length) => Array.from({ length }, () => 'abc'[random.below(3)]).join('');
    for (let i = 0; i < 300; i++) {
      const [stop, pieces] = [word(1 + random.below(4)), Array.from({ length: 8 }, () => word(random.below(4)))];
      const filter = new StopStrings([stop]);
      expect(pieces.map((piece) => filter.push(piece)).join('') + filter.flush()).toBe(pieces.join('').split(stop)[0]);
    }
  });

  it('end only the sequence that reaches one', async () => {
    const model = createModel({ tokenizer: Tokenizer.characters('abcdefghijklm') });
    const options = { maxTokens: 20, temperature: 3, seed: 2 };
    const plain = await model.generateBatch(['abc', 'ml'], options);
    const stop = plain[0].text.slice(6, 10);
    const [first, second] = await model.generateBatch(['abc', 'ml'], { ...options, stop: ['zz', stop] });
    expect(first).toEqual({ text: plain[0].text.slice(0, 6), ids: plain[0].ids.slice(0, 10), stopped: 'stop-string' });
    expect(second).toEqual(plain[1]);
  });

  it('need a tokenizer', () => expect(createModel().generate([1], { stop: ['a'] })).rejects.toThrow('no tokenizer'));
});
