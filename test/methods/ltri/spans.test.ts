import { describe, expect, it } from 'vitest';
import { Random } from '../../../src/data/random';
import { Ballot } from '../../../src/inference/ltri/ballot';
import { retrievalHeadsOf, searchThresholds, smallestLambda } from '../../../src/inference/ltri/calibration';
import { dynamicCounts, indexSpans, Triangles, wantedVectors } from '../../../src/inference/ltri/spans';
import { expectClose, randomValues } from '../../support/reference';

/** NaN above the diagonal shows that it is never read. */
const trianglesOf = (rows) =>
  new Triangles(Float32Array.from(rows.flatMap((row) => rows.map((_, key) => row[key] ?? NaN))), rows.length);
const example = trianglesOf([[1], [0.6, 0.4], [0.05, 0.05, 0.9], [0.05, 0.05, 0.5, 0.4]]);
const ends = (spans) => spans.map(({ first, last }) => [first, last]);
const span = (first, last, ratio = 1) => ({ first, last, ratio });

describe('the spans of Ltri-LLM', () => {
  it('scores triangles as a sum over their pairs does', () => {
    const weights = randomValues(49, 1).map(Math.abs);
    const triangles = new Triangles(weights, 7);
    for (let last = 0; last < 7; last++) {
      for (let first = 0; first <= last; first++) {
        let expected = 0;
        for (let i = first; i <= last; i++) for (let j = first; j <= i; j++) expected += weights[7 * i + j] - 0.3;
        expect(triangles.score(first, last, 0.3)).toBeCloseTo(expected, 10);
      }
    }
  });

  it('follows a worked example', () => {
    const scores = [example.score(0, 1, 0.35), example.score(0, 2, 0.35), example.score(2, 3, 0.35)];
    expectClose(scores, [0.95, 0.9, 0.75]);
    const spans = example.spans(0.35, 0.1, 4, 'row');
    expect(ends(spans).join(' ')).toBe('0,1 2,3');
    expectClose([spans[1].ratio, wantedVectors(spans[1], 3) / 2], [0.9, 0.7408], 1e-4);
    expect(dynamicCounts(spans, 3, 12)).toEqual([2, 2]);
  });

  it('compares a span with earlier keys, later queries or both', () => {
    const ratios = (neighbours) => example.spans(0.35, 0.1, 4, neighbours).map(({ ratio }) => ratio);
    expectClose([...ratios('row'), ...ratios('col'), ...ratios('rowcol')], [1, 0.9, 2 / 2.2, 1, 2 / 2.2, 0.9]);
  });

  it('limits the spans, lets them overlap if asked, and falls back on the whole block', () => {
    expect(ends(example.spans(0.35, 0.1, 1, 'row'))).toEqual([[0, 1]]);
    expect(ends(example.spans(0.35, 0.5, 2, 'row')).join(' ')).toBe('0,1 0,2');
    expect(ends(example.spans(1, 0.1, 4, 'row'))).toEqual([[0, 3]]);
  });

  it('takes quantiles of the causal pairs alone', () => {
    expectClose(
      [0, 0.5, 0.9, 1].map((share) => example.quantile(share)),
      [0.05, 0.4, 0.91, 1],
    );
  });

  it('gives each span a vector, and trims the largest counts', () => {
    expect(dynamicCounts([span(0, 9), span(10, 13), span(14, 30, 0)], 20, 8)).toEqual([4, 3, 1]);
  });

  it('sums the most attended vectors, as many for each span, or takes their mean', () => {
    const candidates = { vectors: Float32Array.of(1, 10, 100, 1000, 5), votes: Float32Array.of(1, 3, 2, 0, 9) };
    const indexed = (index, most) =>
      indexSpans([span(0, 2), span(3, 4, 0)], candidates, { index, lambda: 3, most }).map(([value]) => value);
    expect(indexed('dynamic', 12)).toEqual([111, 5]);
    expect(indexed('dynamic', 3)).toEqual([110, 5]);
    expect(indexed('equal', 4)).toEqual([110, 1005]);
    expect(indexed('mean', 4)).toEqual([37, 502.5]);
  });
});

describe('the vote of Ltri-LLM', () => {
  const chosen = (voting, weights) => {
    const ballot = new Ballot(2, voting);
    const layers = [Float32Array.of(0, 0, 0, 1, 2), Float32Array.of(0, 2, 0, 0, 1), Float32Array.of(2, 1, 0, 0, 0)];
    for (const [layer, scores] of layers.entries()) ballot.cast(scores, weights[layer]);
    return ballot.chosen;
  };

  it('weights layers by their heads, and breaks ties towards the older block', () => {
    expect(chosen(true, [0.9, 0.2, 0.2])).toEqual([4, 3]);
    expect(chosen(true, [0.5, 0.5, 0.5])).toEqual([1, 4]);
    expect(chosen(true, [undefined, 0.5, 0.25])).toEqual([1, 4]);
  });

  it('leaves the choice to the latest layer without voting', () => {
    expect(chosen(false, [0.9, 0.2, 0.2])).toEqual([0, 1]);
  });
});

describe('the calibrations of Ltri-LLM', () => {
  it('keeps the best head of each layer, if it is above 0.1', () => {
    const scores = [
      [0.1, 0],
      [0.3, 0.6],
    ];
    expect(retrievalHeadsOf(scores)).toEqual([{ layer: 1, head: 1, score: 0.6 }]);
  });

  it('finds thresholds whose spans match the evidence', () => {
    const search = (steps) =>
      searchThresholds(
        [{ triangles: example, evidence: span(2, 3) }, { triangles: example }],
        { quantile: 0, overlap: 0.1 },
        { spans: 2, spanNeighbours: 'row' },
        { steps, random: new Random(1) },
      );
    expect(search(0)).toEqual({ quantile: 0, overlap: 0.1, f1: 2 / 3 });
    expect(search(64).f1).toBe(1);
  });

  it('finds the smallest λ that compresses enough', () => {
    // 16 · exp(−λ / 2) ≤ 4 from λ = 2.77 on.
    expect([16, 4].map((vectors) => smallestLambda([span(0, 15, 0.5)], vectors))).toEqual([0, 2.8]);
    expect(smallestLambda([span(0, 15)], 4)).toBe(20);
  });
});
