/**
 * Long documents for a pretrained model: a stretch of a book with facts planted between its sentences. Reading one is
 * the cost, so each holds the facts of every task and answers many questions.
 */
import { readFileSync } from 'node:fs';
import { deriveSeed, Random } from '../../src/data/random';
import { splitSentences } from '../../src/data/text/sentences';
import { dataPath } from '../command';

/** Settings are chosen on 'calibration'. The two parts have different books, stories and keys. */
export type Part = 'calibration' | 'test';
export const tasks = ['passkey', 'several keys', 'bAbI'] as const;
export type TaskName = (typeof tasks)[number];

export interface Question {
  task: TaskName;
  /** It follows the document, and ends with the first words of the answer. */
  text: string;
  /** With its leading space. */
  answer: string;
  /** The planted sentence that answers it. */
  fact: string;
}

export interface Document {
  text: string;
  questions: Question[];
  /** How the book goes on. */
  sequel: string;
}

function dataFile(name: string): string {
  return readFileSync(dataPath(name), 'utf8');
}

/** The middle nine tenths of a book, which leaves out its front matter and licence. */
export function bookSentences(part: Part): string[] {
  const whole = dataFile(part === 'test' ? 'books/moby-dick.txt' : 'books/pride-and-prejudice.txt');
  const text = whole.slice(0.05 * whole.length, 0.95 * whole.length).replace(/\s+/g, ' ');
  return splitSentences(text).map((range) => text.slice(...range));
}

const ask = (question: string, start: string) => `\n\nQuestion: ${question}\nAnswer: ${start}`;

function keyQuestion(task: TaskName, name: string, random: Random): Question {
  const key = 10000 + random.below(90000);
  const fact = `The ${name} is ${key}. Remember it: the ${name} is ${key}.`;
  return { task, text: ask(`What is the ${name}?`, `The ${name} is`), answer: ` ${key}`, fact };
}

/** Keys whose names have nothing in common. */
const passkeys = [
  'pass key',
  'lottery ticket',
  'postal code',
  'serial number',
  'account balance',
  'record score',
  'engine model',
  'patent',
];
/** With these two, dense attention found only 25 of 32 keys in the calibration documents, too few to judge a method by. */
export const hardKeys = ['lottery ticket', 'account balance'];
export const easyKeys = passkeys.filter((name) => !hardKeys.includes(name));
/** Keys in sentences of one form, which distract from each other. */
const colours = ['red', 'green', 'blue', 'yellow', 'purple', 'orange', 'silver', 'brown'];

/** One story of bAbI's first task (Weston et al., 2015), and where each of its people ends up. */
function story(part: Part, index: number): { facts: string[]; questions: Question[] } {
  const file = dataFile(`babi/qa1_single-supporting-fact_${part === 'test' ? 'test' : 'train'}.txt`);
  const facts = [...file.split(/^(?=1 )/m)[index].matchAll(/^\d+ (.*\.)\s*$/gm)].map(([, fact]) => fact);
  const latest = new Map(facts.map((fact) => [fact.split(' ')[0], fact]));
  const questions = [...latest].map(([person, fact]) => ({
    task: 'bAbI' as const,
    text: ask(`Where is ${person} now?`, `${person} is in the`),
    answer: fact.slice(fact.lastIndexOf(' '), -1),
    fact,
  }));
  return { facts, questions };
}

/**
 * A document of at most `tokens` tokens. Each task's facts are spread evenly over it, from a random start.
 * @param count The number of tokens in a text.
 */
export function documentOf(
  part: Part,
  index: number,
  tokens: number,
  count: (text: string) => number,
  wanted: readonly TaskName[] = tasks,
  passkeyNames = passkeys,
): Document {
  const random = new Random(deriveSeed(index, part, tokens));
  const keys = (task: TaskName, names: readonly string[]) => {
    const questions = Array.from(random.permutation(names.length), (i) => keyQuestion(task, names[i], random));
    return { facts: questions.map(({ fact }) => fact), questions };
  };
  const all = {
    passkey: keys('passkey', passkeyNames),
    'several keys': keys(
      'several keys',
      colours.map((colour) => `number on the ${colour} door`),
    ),
    bAbI: story(part, index),
  };
  const planted = wanted.map((task) => all[task]);

  const book = bookSentences(part);
  const start = random.below(book.length >> 1);
  let [end, left] = [start, tokens - count(` ${planted.flatMap(({ facts }) => facts).join(' ')}`)];
  for (; left >= count(` ${book[end]}`); end++) left -= count(` ${book[end]}`);
  const sentences = book.slice(start, end);
  for (const { facts } of planted) {
    const offset = random.uniform();
    for (const [i, fact] of facts.entries())
      sentences[Math.floor(((i + offset) / facts.length) * (end - start))] += ` ${fact}`;
  }
  const questions = planted.flatMap((one) => one.questions);
  return { text: sentences.join(' '), questions, sequel: ` ${book.slice(end, end + 40).join(' ')}` };
}
