/** The offline search (Algorithm 4 and Table 3), for one layer on one sample. */
import * as tf from '../../../kernels/tf';
import { readAndDispose } from '../../../ops/read';
import type { Host } from '../types';
import { attendFolded, fold, presentIn, type Tokens } from './boundaries';
import type { Region } from './members';
import { gridLines, type HeadPattern, type PatternOptions, patternOf } from './options';
import { type Folded, type Job, merged, PatternedRegion } from './region';

/** Table 3's columns and diagonals. */
const verticalSlashSizes = [
  [1000, 1024],
  [1000, 2048],
  [2000, 2048],
  [1000, 3096],
  [2000, 3096],
  [1000, 4096],
  [2000, 4096],
  [3500, 200],
  [1000, 2500],
];

/** The keys of the A-shape that the paper matches its candidates to. */
const paperBudget = 1024 + 4096;

/** A boundary is worth its extra sweeps if it lowers the relative error by a twentieth, and by at least 0.01. */
const isWorth = (error: number, simpler: number) => error < Math.min(0.95 * simpler, simpler - 0.01);

/** Table 3, with its sizes scaled so that the paper's budget becomes `density` at this length. */
export function searchSpace(length: number, density: number, frameSize?: number): PatternOptions[] {
  const scale = (length * (1 - Math.sqrt(1 - density))) / paperBudget;
  const sized = (size: number) => Math.ceil(size * scale);
  const strides = [
    ...(frameSize ? [{ stride: frameSize }] : []),
    { maxStride: Math.max(4, Math.min(1024, sized(1024))) },
  ];
  const lineSets = [1, 2, 4, 3, 5, 6, 7].map((bits) => gridLines.filter((_, i) => (bits >> i) & 1));
  const all: PatternOptions[] = [
    ...[1024, 2048, 4096].map((window) => ({ pattern: 'a-shape', sinks: sized(128), window: sized(window) }) as const),
    // Tiles do not shrink with the length, so scattered diagonals cost more in a short input than in the paper's.
    // Fewer of them leave room for more columns.
    ...[
      [1, 1],
      [1, 16],
      [2, 64],
    ].flatMap(([more, fewer]) =>
      verticalSlashSizes.map(([columns, diagonals]) => ({
        pattern: 'vertical-slash' as const,
        sinks: sized(30),
        window: sized(100),
        columns: sized(more * columns),
        diagonals: Math.round((diagonals * scale) / fewer),
      })),
    ),
    ...strides.flatMap((stride) =>
      lineSets.map((lines) => ({ pattern: 'grid' as const, lines, window: sized(256), ...stride })),
    ),
  ];
  return [...new Map(all.map((one) => [JSON.stringify(one), one])).values()];
}

/** How one candidate does in one region of one head. */
interface Trial {
  candidate: PatternOptions;
  squaredError: number;
  pairs: number;
}

/**
 * One trial for each region, within a budget of pairs for all of them. From the cheapest, it keeps making the change
 * that removes the most error for each pair that it adds.
 */
function allot(regions: readonly Trial[][], budget: number): Trial[] {
  const chosen = regions.map((trials) => trials.reduce((a, b) => (b.pairs < a.pairs ? b : a)));
  for (;;) {
    const room = budget - chosen.reduce((sum, { pairs }) => sum + pairs, 0);
    let best: { region: number; trial: Trial; gain: number } | undefined;
    for (const [region, trials] of regions.entries()) {
      for (const trial of trials) {
        const added = trial.pairs - chosen[region].pairs;
        const gain = (chosen[region].squaredError - trial.squaredError) / Math.max(added, 1);
        if (added <= room && gain > (best?.gain ?? 0)) best = { region, trial, gain };
      }
    }
    if (!best) return chosen;
    chosen[best.region] = best.trial;
  }
}

/** [batch]: the sum of squares in each row of x. */
const energy = (x: tf.Tensor) => tf.sum(tf.reshape(tf.square(x), [x.shape[0], -1]), 1);

export interface HeadResult {
  pattern: HeadPattern;
  /** The L2 distance from dense attention's output, relative to that output */
  error: number;
  /** The share of dense attention's pairs */
  density: number;
}

export class LayerSearch {
  private readonly job: Job;
  private readonly everything: PatternOptions;

  /** @param tokens One sequence, without padding. */
  constructor(
    private readonly tokens: Tokens,
    private readonly host: Host,
    job: Job,
  ) {
    this.job = { ...job, counted: true };
    this.everything = { pattern: 'a-shape', window: tokens.modalities[0].length };
  }

  /** For each head, the boundary type with the least error within `density`, or the cheapest if none is within it. */
  async choose(byHead: readonly HeadPattern[][], density: number): Promise<HeadResult[]> {
    const results: HeadResult[] = [];
    for (const tables of byHead) {
      const measured: HeadResult[] = [];
      for (const table of tables) measured.push(await this.measure(results.length, table));
      const fitting = measured.filter((result) => result.density <= density);
      results.push(
        fitting.length > 0
          ? fitting.reduce((best, next) => (isWorth(next.error, best.error) ? next : best))
          : measured.reduce((best, next) => (next.density < best.density ? next : best)),
      );
    }
    return results;
  }

  /** By head: the best patterns that were found for each boundary type, from the simplest type on. */
  async tables(candidates: readonly PatternOptions[], density: number): Promise<HeadPattern[][]> {
    const present = presentIn(this.tokens.modalities);
    const byQueries = present.map((queries) => ({ queries }));
    const byPairs = present.flatMap((queries) => present.map((keys) => ({ queries, keys })));
    const trials = new Map<Region, Trial[][]>();
    const whole = {};
    for (const region of present.length > 1 ? [whole, ...byQueries, ...byPairs] : [whole])
      trials.set(region, await this.trials(region, candidates, present));

    const ids = Array.from({ length: Math.max(...present) + 1 }, (_, id) => id);
    return Array.from({ length: this.host.heads }, (_, head): HeadPattern[] => {
      const choose = (regions: Region[]) =>
        allot(
          regions.map((region) => trials.get(region)?.[head] ?? []),
          density * this.densePairs(),
        ).map(({ candidate }) => candidate);
      const [single] = choose([whole]);
      if (present.length === 1) return [{ boundary: 'none', patterns: [[single]] }];
      // A modality that the sample lacks gets the pattern of the whole head.
      const tableOf = (regions: Region[], keyIds: (number | undefined)[]) => {
        const chosen = choose(regions);
        const at = (i: number, j?: number) => regions.findIndex(({ queries, keys }) => queries === i && keys === j);
        return ids.map((i) => keyIds.map((j) => chosen[at(i, j)] ?? single));
      };
      return [
        { boundary: 'none', patterns: [[single]] },
        { boundary: 'q', patterns: tableOf(byQueries, [undefined]) },
        { boundary: '2d', patterns: tableOf(byPairs, ids) },
      ];
    });
  }

  /** How one head does with these patterns. */
  async measure(head: number, pattern: HeadPattern): Promise<HeadResult> {
    const sums = tf.tidy(() => {
      const tokens = fold(this.tokens, [head]);
      const patterns = pattern.patterns.map((row) => row.map((one) => patternOf(one, this.host, this.job)));
      const { out, pairs = tf.zeros([1]) } = attendFolded(tokens, { ...pattern, patterns }, this.job);
      const exact = tf.reshape(this.attend(tokens, {}, this.everything).out, out.shape);
      return tf.concat([energy(tf.sub(out, exact)), energy(exact), pairs]);
    });
    const [squaredError, total, pairs] = await readAndDispose(sums);
    return { pattern, error: total > 0 ? Math.sqrt(squaredError / total) : 0, density: pairs / this.densePairs() };
  }

  /** By head and candidate. The region's queries see the keys of other modalities densely. */
  private async trials(region: Region, candidates: readonly PatternOptions[], present: number[]): Promise<Trial[][]> {
    const heads = Array.from({ length: this.host.heads }, (_, head) => head);
    const sums = tf.tidy(() => {
      const tokens = fold(this.tokens, heads);
      const rest = present
        .filter((keys) => region.keys !== undefined && keys !== region.keys)
        .map((keys) => this.attend(tokens, { ...region, keys }, this.everything));
      const exact = merged([this.attend(tokens, region, this.everything), ...rest]).out;
      const attempt = (candidate: PatternOptions) => {
        const { pairs = tf.zeros([heads.length]), ...own } = this.attend(tokens, region, candidate);
        return tf.stack([energy(tf.sub(merged([own, ...rest]).out, exact)), pairs], 1);
      };
      return tf.concat(candidates.map((candidate) => tf.tidy(() => attempt(candidate))));
    });
    const values = await readAndDispose(sums);
    return heads.map((head) =>
      candidates.map((candidate, i) => {
        const at = 2 * (i * heads.length + head);
        return { candidate, squaredError: values[at], pairs: values[at + 1] };
      }),
    );
  }

  private attend(tokens: Folded, region: Region, options: PatternOptions) {
    return new PatternedRegion(tokens, region, patternOf(options, this.host, this.job), this.job).attend();
  }

  private densePairs(): number {
    const { length } = this.tokens.modalities[0];
    return this.job.causal ? (length * (length + 1)) / 2 : length * length;
  }
}
