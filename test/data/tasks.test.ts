import { describe, expect, it } from 'vitest';
import { associativeRecallTask, copyTask, passkeyTask, type TokenExample } from '../../src/data/tasks';

const scoredPositions = ({ scored }: TokenExample) => [...scored.keys()].filter((i) => scored[i]);

describe.each([copyTask, associativeRecallTask, passkeyTask])('%o', (task) => {
  it('depends on the seed, and not on the count', () => {
    const { examples } = task({ count: 5, seed: 1 });
    expect(task({ count: 9, seed: 1 }).examples.slice(0, 5)).toEqual(examples);
    const others = task({ count: 5, seed: 2 }).examples;
    expect(new Set([...examples, ...others].map(({ tokens }) => tokens.join())).size).toBe(10);
  });

  it('uses exactly its vocabulary', () => {
    const { examples, vocabularySize } = task({ count: 100, length: 40, symbols: 6 });
    const used = new Set(examples.flatMap(({ tokens }) => [...tokens]));
    expect([...used].sort((a, b) => a - b)).toEqual([...Array(vocabularySize).keys()]);
    expect(examples.every(({ tokens, scored }) => tokens.length === 40 && scored.length === 40)).toBe(true);
  });
});

it('copies 0w0w and scores the second word', () => {
  for (const example of copyTask({ count: 10, length: 8 }).examples) {
    const word = [...example.tokens.slice(1, 4)];
    expect(word).not.toContain(0);
    expect([...example.tokens]).toEqual([0, ...word, 0, ...word]);
    expect(scoredPositions(example)).toEqual([5, 6, 7]);
  }
});

it('asks for stored keys once each, in no fixed order or place', () => {
  const firstAsked = new Set<number>();
  const places = new Set<number>();
  for (const example of associativeRecallTask({ count: 60, length: 25, pairs: 4, queries: 3, symbols: 5 }).examples) {
    const { tokens } = example;
    const keys = [0, 2, 4, 6].map((i) => tokens[i]);
    const answers = scoredPositions(example);
    const asked = answers.map((i) => keys.indexOf(tokens[i - 1]));
    expect([new Set(keys).size, new Set(asked).size]).toEqual([4, 3]);
    expect(answers.map((i) => tokens[i])).toEqual(asked.map((pair) => tokens[2 * pair + 1]));
    firstAsked.add(asked[0]);
    for (const i of answers) places.add(i);
  }
  expect(firstAsked.size).toBe(4);
  expect([...places].sort((a, b) => a - b)).toEqual([9, 11, 13, 15, 17, 19, 21, 23]);
});

it('hides the passkey at the depth asked for, or anywhere', () => {
  const startsAt = (depth?: number) => {
    const starts = passkeyTask({ count: 200, length: 18, keyLength: 3, depth }).examples.map((example) => {
      const { tokens } = example;
      const start = tokens.indexOf(0);
      expect(tokens.slice(start, start + 4)).toEqual(tokens.slice(14));
      expect(tokens.filter((token) => token <= 10)).toHaveLength(8);
      expect(scoredPositions(example)).toEqual([15, 16, 17]);
      return start;
    });
    return [...new Set(starts)];
  };
  expect([0, 0.5, 1].map(startsAt)).toEqual([[0], [5], [10]]);
  expect(startsAt()).toHaveLength(11);
});

it('refuses sizes that do not fit', () => {
  expect(() => copyTask({ length: 9 })).toThrow(/even/);
  expect(() => associativeRecallTask({ pairs: 9, symbols: 8 })).toThrow(/"symbols" must be at least 9/);
  expect(() => associativeRecallTask({ pairs: 2, queries: 3 })).toThrow(/"queries" must be at most 2/);
  expect(() => associativeRecallTask({ pairs: 17 })).toThrow(/"length" must be at least 68/);
  expect(() => passkeyTask({ length: 11 })).toThrow(/at least 12/);
  expect(() => passkeyTask({ depth: 50 })).toThrow(/from 0 to 1/);
});
