import { expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { takeShare } from '../../src/training/ranks/share';

const sharesOf = (lengths, parts, dropout = 0) =>
  Array.from({ length: parts }, (_, index) => {
    const place = { share: { index, parts }, random: new Random(1) };
    return takeShare(lengths, (length) => length, place, { dropout, attentionDropout: 0 });
  });

it.each([
  [[[9], [3, 3, 3]]],
  [[[100], [1], [1]]],
  [[[1], [1], [100]]],
  [[[1, 1, 2], [4], [2, 2]]],
  [[[0], [0]]],
  [[[5, 1, 7]]],
])('evens out tokens and leaves no rank empty: %j', (expected) => {
  expect(sharesOf(expected.flat(), expected.length).map(({ examples }) => examples)).toEqual(expected);
});

it("gives ranks the batch's stream without dropout, and each its own with it", () => {
  const draws = (parts, dropout) => sharesOf([1, 1], parts, dropout).map(({ random }) => random.bits());
  const first = new Random(1).bits();
  expect([...draws(2, 0), ...draws(1, 0.1)]).toEqual([first, first, first]);
  expect(new Set([first, ...draws(2, 0.1)]).size).toBe(3);
});
