/** The facts of bAbI's first task (Weston et al., 2015) hidden between the sentences of a book, as in BABILong. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { deriveSeed, Random } from '../../src/data/random';
import { splitSentences, type TextRange } from '../../src/data/text/sentences';
import { bookText, type Part } from '../passkey-host-prompts';

export interface Story {
  /** Every fact before the question. */
  facts: string[];
  /** The index of the one that answers it. */
  support: number;
  question: string;
  answer: string;
}

/** Test prompts take bAbI's test file, and all others its training file. */
export function stories(part: Part): Story[] {
  const file = `babi/qa1_single-supporting-fact_${part === 'test' ? 'test' : 'train'}.txt`;
  const folder = process.env.LONGSPAN_DATA;
  if (!folder) throw new Error(`Set LONGSPAN_DATA to a folder that holds ${file}.`);
  const facts = new Map<string, string>();
  const found: Story[] = [];
  for (const [, number, rest] of readFileSync(join(folder, file), 'utf8').matchAll(/^(\d+) (.*)$/gm)) {
    if (number === '1') facts.clear();
    const [sentence, answer, line] = rest.split('\t').map((field) => field.trim());
    if (!answer) facts.set(number, sentence);
    else
      found.push({ facts: [...facts.values()], support: [...facts.keys()].indexOf(line), question: sentence, answer });
  }
  return found;
}

export function bookSentences(part: Part): string[] {
  const text = bookText(part);
  return splitSentences(text).map((range) => text.slice(...range));
}

export interface Haystack {
  text: string;
  /** With the space that joins it to the text. */
  question: string;
  answer: string;
  /** Where the supporting fact is. */
  support: TextRange;
  facts: string[];
}

/** The first `count` questions, each with its facts in order at random places in about `characters` of book. */
export function haystacks(part: Part, count: number, characters: number): Haystack[] {
  const book = bookSentences(part);
  const random = new Random(deriveSeed(0, 'haystacks', part));
  return stories(part)
    .slice(0, count)
    .map(({ facts, support, question, answer }) => {
      const sentences: string[] = [];
      for (let [i, length] = [random.below(book.length), 0]; length < characters; i++) {
        sentences.push(book[i % book.length]);
        length += book[i % book.length].length + 1;
      }
      const places = random.distinct(facts.length, sentences.length + facts.length).sort();
      for (const [i, place] of places.entries()) sentences.splice(place, 0, facts[i]);
      const start = sentences.slice(0, places[support]).reduce((sum, { length }) => sum + length + 1, 0);
      const range: TextRange = [start, start + facts[support].length];
      return { text: sentences.join(' '), question: ` ${question}`, answer, support: range, facts };
    });
}
