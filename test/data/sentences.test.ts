import { describe, expect, it } from 'vitest';
import { splitSentences } from '../../src/data/text/sentences';

const split = (text) => splitSentences(text).map((range) => text.slice(...range));

describe('splitSentences', () => {
  it.each([
    ['titles and initials', ' ', ['Mr. Darcy met Dr. J. R. Smith, e.g. Tom.', 'So did I.', 'It cost 3.50 in all.']],
    ['speech', ' ', ['“Where is she?” he asked.', 'Oh! my dear, I don’t.', '“Gone.”', 'Why?']],
    ['wrapped lines', ' ', ['It is a truth acknowledged by all, that\nMr.\nbig is here.', 'He came\r\nby night.']],
    ['paragraphs', '\r\n\r\n', ['A heading that is long enough to be wrapped', 'The text.']],
    ['headings and lists', '\n', ['Chapter 1', '1. Buy the milk that the recipe calls for', '2. Boil it', '- eggs']],
    ['lower case', ' ', ['mr. brown left.', 'where to?', 'nobody knows.']],
    ['Chinese', '', ['他来了。', '“你好吗？”', '很好！']],
    ['Japanese', '', ['今日は晴れです。', '明日は𠮷野に行く。']],
    ['Hindi', ' ', ['वह घर गया।', 'क्या तुम आओगे?']],
    ['Arabic', ' ', ['أين الكتاب؟', 'هو على الطاولة.', 'شكرا.']],
    ['Russian', ' ', ['Это написал А. С. Пушкин.', 'Он поэт.']],
    ['Greek', ' ', ['Πού είναι;', 'Είναι εδώ.']],
    ['Amharic', ' ', ['ሰላም ነው።', 'ደህና ነኝ።']],
    ['Tibetan', ' ', ['ང་བོད་པ་ཡིན།', 'ཁྱེད་རང་སུ་ཡིན།']],
    ['Thai', ' ', ['วันนี้อากาศดีมากเลยครับ', 'พรุ่งนี้ฝนอาจจะตกหนัก']],
  ])('splits %s', (_, gap, sentences) => {
    expect(split(`\n ${sentences.join(gap)} `)).toEqual(sentences);
  });

  it('finds nothing in white space', () => {
    expect(['', ' \n\n'].flatMap(split)).toEqual([]);
  });

  it('gives the same sentences wherever a long text is cut for the segmenter', () => {
    const sentences = Array.from({ length: 600 }, (_, i) => `Item ${i} is approx. 12 ${'😀'.repeat(i % 7)} long.`);
    sentences[300] = `A ${'very '.repeat(2000)}long one.`;
    expect(split(sentences.join(' '))).toEqual(sentences);
  });
});
