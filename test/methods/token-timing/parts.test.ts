import { describe, expect, it } from 'vitest';
import { loadTokenizer, Tokenizer } from '../../../src';
import { fullContext } from '../../../src/inference/policy';
import { align, mapProbabilities } from '../../../src/inference/token-timing/alignment';
import { Spellings } from '../../../src/inference/token-timing/spellings';
import { Transcript } from '../../../src/inference/token-timing/transcript';
import { checkTensors } from '../../api/support';
import { createModel, lastLogits, tokens } from '../../inference/support';
import { describeWithData } from '../../support/data';
import { expectClose } from '../../support/reference';

const prose = 'Zoë said: "the 猫 sat on the mat 🐈🐈, and then the cat sat."  The end.\n'.repeat(3);
const bytesOf = (text) => Buffer.from(text).toString('latin1');

describe('alignment', () => {
  it("follows the paper's example, and maps the last aligned probability", () => {
    const { path, cost } = align(['S', 'cal', 'ing', 'Law'], ['Scal', 'ing', 'L', 'aw'], 8);
    expect(cost).toBe(7);
    expect(path.join(' ')).toBe('0,0 1,0 2,1 3,2 3,3');
    expect(mapProbabilities(path, [0.1, 0.2, 0.3, 0.4])).toEqual([0.2, 0.3, 0.4, 0.4]);
  });

  it('takes the diagonal through equal sequences, even where they repeat', () => {
    const { path, cost } = align([...'aaab'], [...'aaab'], 8);
    expect([cost, path.join(' ')]).toEqual([0, '0,0 1,1 2,2 3,3']);
  });

  it('keeps to the band, which is widened to reach the end', () => {
    const [draft, target] = [[...'aaaab'], [...'abbbb']];
    expect([0, 1, 3].map((band) => align(draft, target, band).cost)).toEqual([3, 2, 0]);
    expect(align(draft, target, 5)).toEqual(align(draft, target, Infinity));
    expect(align(['abc'], [...'abc'], 0).path.join(' ')).toBe('0,0 0,1 0,2');
  });
});

function expectFollows(tokenizer, text) {
  const transcript = new Transcript(tokenizer);
  let all = '';
  for (const piece of text.match(/.{1,3}/gsu)) {
    transcript.add(piece);
    all += piece;
    expect(transcript.ids).toEqual(tokenizer.encode(all, { special: false }));
  }
}

function expectContinues(tokenizer, text) {
  const [spellings, ids] = [new Spellings(tokenizer, tokenizer.size), tokenizer.encode(text, { special: false })];
  for (let cut = 1; cut < ids.length; cut++) {
    const [lead, rest] = [ids.slice(0, cut), ids.slice(cut)];
    expect(spellings.encode(spellings.join(lead).slice(-32), spellings.join(rest))).toEqual(rest);
  }
}

describe('text between two vocabularies', () => {
  const tokenizer = Tokenizer.train('the cat sat on the mat, and then the end. '.repeat(9), { vocabularySize: 280 });

  it('is encoded piece by piece as it would be whole', () => expectFollows(tokenizer, prose));
  it('goes on from any token, also inside a character', () => expectContinues(tokenizer, prose.slice(0, 80)));

  it('may end inside a character', () => {
    const spellings = new Spellings(tokenizer, tokenizer.size);
    const bytes = bytesOf(' the 猫').slice(0, -1);
    expect(spellings.encode('on', bytes)).toEqual(tokenizer.encode(' the 猫').slice(0, -1));
  });

  it('passes over what the draft cannot write, and stops at what the target cannot', () => {
    const letters = Tokenizer.characters('abc');
    const transcript = new Transcript(letters);
    transcript.add('a猫c');
    expect(transcript.ids).toEqual([0, 2]);
    expect(new Spellings(letters, 3).encode('a', 'bc!a')).toEqual([1, 2]);
  });
});

describeWithData('a tokenizer that puts a space before a text', ['hf-llama-story-656k'], (folder) => {
  it('adds none in the middle', async () => {
    const story =
      'One day, a little girl named Lily found a needle in her room. She knew it was sharp, so she ran to her mom.';
    const tokenizer = await loadTokenizer(folder);
    expectFollows(tokenizer, story);
    expectContinues(tokenizer, story);
  });
});

describe('rollback', () => {
  checkTensors();

  it('leaves the logits of a fresh prefill', async () => {
    const [model, prompts] = [createModel(), [tokens(6), tokens(3, 1)]];
    const reader = fullContext().open(model.network, prompts, 9);
    await reader.read(prompts);
    await reader.rollback.readEach([[1, 2, 3], [4]]);
    reader.rollback.forget([2, 1]);
    const logits = await reader.rollback.readEach([[7], [8, 9]]);
    reader.dispose();
    const texts = [
      [...prompts[0], 1, 7],
      [...prompts[1], 8],
      [...prompts[1], 8, 9],
    ];
    expectClose(
      logits,
      texts.flatMap((ids) => lastLogits(model, ids)),
    );
  });
});
