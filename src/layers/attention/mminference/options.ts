import { integer, oneOf, type Parsed } from '../../../data/options';
import * as v from '../../../data/valibot';
import { requireLookahead, type SparseOptions, sparseEntries, withPreset } from '../sparse/options';
import { blockSizeFor } from '../sparse/prompt';
import type { Host } from '../types';

const names = ['vertical-slash', 'a-shape', 'grid', 'tri-shape', 'fixed', 'strided'] as const;
const boundaries = ['none', 'k', 'q', '2d'] as const;
export const gridLines = ['rows', 'columns', 'slashes'] as const;

type PatternName = (typeof names)[number];
export type Boundary = (typeof boundaries)[number];
export type GridLine = (typeof gridLines)[number];

export interface PatternOptions {
  /** Default 'vertical-slash'. 'tri-shape', 'fixed' and 'strided' are the paper's baselines. */
  pattern?: PatternName;
  /** The first keys, always kept. */
  sinks?: number;
  /** The nearest keys, always kept, a query's own included. 'fixed' and 'strided' take `stride` for it. */
  window?: number;
  /** 'vertical-slash': the heaviest columns that are added to the sinks. */
  columns?: number;
  /** 'vertical-slash': the heaviest diagonals that are added to the nearest ones. Each is widened to whole blocks. */
  diagonals?: number;
  /** 'grid': which lines it has. Default: all three. */
  lines?: readonly GridLine[];
  /** The spacing of the lines, such as the tokens in a frame. By default 'grid' finds it in each input. */
  stride?: number;
  /** 'grid' with a `stride`: its first row and column. By default it is found in each input. */
  phase?: number;
  /** 'grid' without a `stride`: the range that is searched. */
  minStride?: number;
  maxStride?: number;
  /** 'tri-shape': the last queries, which see everything. It needs `lookahead`. */
  lastRows?: number;
}

export interface HeadPattern {
  /** 'q' treats the queries of each modality apart, and '2d' the keys too. 'none' and 'k' treat the head whole. */
  boundary: Boundary;
  /** By query modality, and then for '2d' by key modality. A single pattern, `[[pattern]]`, serves them all. */
  patterns: readonly (readonly PatternOptions[])[];
}

export interface MMInferenceOptions extends SparseOptions, PatternOptions {
  type: 'mminference';
  /** The boundary of every head. Default 'none'. */
  boundary?: Boundary;
  /** One for each query head, in place of `boundary` and the pattern's options. `calibrateMMInference` finds them. */
  headPatterns?: readonly HeadPattern[];
  /** The queries whose attention stands for that of all. Default 16, and 64 in the paper. */
  lastQueries?: number;
  /** Without `lookahead`, the queries that share an estimate: this many, or half of those before them. Default 128. */
  chunkSize?: number;
}

const stride = () => v.optional(v.pipe(integer(), v.maxValue(4096, 'at most 4096')));
const listOf = <Item extends v.GenericSchema>(item: Item, what: string) =>
  v.pipe(v.array(item, `an array of ${what}`), v.minLength(1, `an array of one or more ${what}`));

const patternEntries = {
  pattern: v.optional(oneOf(names)),
  sinks: v.optional(integer(0)),
  window: v.optional(integer()),
  columns: v.optional(integer()),
  diagonals: v.optional(integer(0)),
  lines: v.optional(listOf(oneOf(gridLines), 'kinds of line')),
  stride: stride(),
  phase: v.optional(integer(0)),
  minStride: stride(),
  maxStride: stride(),
  lastRows: v.optional(integer()),
};

export const patternList = listOf(v.strictObject(patternEntries), 'patterns');

export const mminferenceEntries = {
  ...sparseEntries,
  ...patternEntries,
  boundary: v.optional(oneOf(boundaries)),
  headPatterns: v.optional(
    listOf(v.strictObject({ boundary: oneOf(boundaries), patterns: listOf(patternList, 'rows') }), 'heads'),
  ),
  lastQueries: v.optional(v.pipe(integer(), v.maxValue(4096, 'at most 4096'))),
  chunkSize: v.optional(integer(), 128),
};

/** A saved model records only its preset and the options given, so these values must never change. */
const presets = {
  default: { lookahead: false, blockSize: 16, lastQueries: 16 },
  paper: { lookahead: true, blockSize: 64, lastQueries: 64 },
};

/** The options that each pattern takes, with their values by default and in the paper's preset. */
const sizes: Record<PatternName, Partial<Record<keyof PatternOptions, number[]>>> = {
  'vertical-slash': { sinks: [4, 30], window: [16, 100], columns: [64, 1000], diagonals: [4, 1024] },
  'a-shape': { sinks: [16, 128], window: [128, 4096] },
  grid: { sinks: [0, 0], window: [16, 64], minStride: [4, 4], maxStride: [64, 1024], lines: [], stride: [], phase: [] },
  'tri-shape': { sinks: [16, 128], window: [128, 4096], lastRows: [16, 128] },
  fixed: { stride: [16, 256] },
  strided: { stride: [16, 256] },
};

export interface VerticalSlash {
  kind: 'vertical-slash';
  sinks: number;
  window: number;
  columns: number;
  diagonals: number;
}

/** Sinks, a window and evenly spaced lines. A-shape and the baselines are special cases. */
export interface Grid {
  kind: 'grid';
  sinks: number;
  window: number;
  /** Whether the window is the query's own segment of `window` keys, rather than one that slides. */
  segmented: boolean;
  lines: readonly GridLine[];
  /** The candidates, in ascending order */
  strides: number[];
  phase?: number;
  lastRows: number;
}

export type Pattern = VerticalSlash | Grid;

function refuse(message: string): never {
  throw new Error(`mminference attention: ${message}`);
}

const givenIn = (options: PatternOptions) =>
  (Object.keys(patternEntries) as (keyof PatternOptions)[]).filter((key) => options[key] !== undefined);

/** The options without those that `headPatterns` replaces. */
export function withoutPatterns(options: MMInferenceOptions): MMInferenceOptions {
  const replaced = [...Object.keys(patternEntries), 'boundary', 'headPatterns'];
  return {
    ...Object.fromEntries(Object.entries(options).filter(([key]) => !replaced.includes(key))),
    type: options.type,
  };
}

function stridesOf({ stride, phase, minStride, maxStride }: PatternOptions, least: number, most: number): number[] {
  if (stride !== undefined && (minStride ?? maxStride) !== undefined)
    refuse('"stride" leaves nothing to search, so leave "minStride" and "maxStride" out.');
  if (phase !== undefined && phase >= (stride ?? 0)) refuse(`"phase" (${phase}) needs a "stride" above it.`);
  if (least > most) refuse(`minStride (${least}) must not be above maxStride (${most}).`);
  return stride === undefined ? Array.from({ length: most - least + 1 }, (_, i) => least + i) : [stride];
}

/** Checks a pattern's options against each other, and fills in its sizes. */
export function patternOf(options: PatternOptions, host: Host, layer: SparseOptions): Pattern {
  const { pattern: name = 'vertical-slash' } = options;
  const own = sizes[name];
  const stray = givenIn(options).find((key) => key !== 'pattern' && !(key in own));
  if (stray) refuse(`the ${name} pattern has no "${stray}". Its options are ${Object.keys(own).join(', ')}.`);
  const size = (key: Exclude<keyof PatternOptions, 'pattern' | 'lines'>) =>
    options[key] ?? own[key]?.[layer.preset === 'paper' ? 1 : 0] ?? 0;
  const [sinks, window] = [size('sinks'), size('window')];
  if (name === 'vertical-slash')
    return { kind: name, sinks, window, columns: size('columns'), diagonals: size('diagonals') };

  if (name === 'tri-shape') requireLookahead('mminference', 'the tri-shape pattern', host, layer);
  const plain = {
    kind: 'grid',
    sinks,
    window,
    segmented: false,
    lines: [],
    strides: [1],
    phase: 0,
    lastRows: 0,
  } satisfies Grid;
  if (name === 'a-shape' || name === 'tri-shape') return { ...plain, lastRows: size('lastRows') };
  if (name === 'grid') {
    const strides = stridesOf(options, size('minStride'), size('maxStride'));
    const lines = gridLines.filter((line) => options.lines?.includes(line) ?? true);
    // Slashes have no phase to find.
    const phase = options.phase ?? (strides.length === 1 && lines[0] === 'slashes' ? 0 : undefined);
    return { ...plain, lines, strides, phase };
  }
  const segmented = name === 'fixed';
  return {
    ...plain,
    window: size('stride'),
    strides: [size('stride')],
    segmented,
    lines: [segmented ? 'columns' : 'slashes'],
  };
}

/** Query heads that attend alike, and so run together. */
export interface HeadGroup {
  heads: number[];
  boundary: Boundary;
  patterns: Pattern[][];
}

function checkTable({ boundary, patterns }: HeadPattern, head: number): void {
  const rows = boundary === 'q' || boundary === '2d' ? patterns.length : 1;
  const columns = boundary === '2d' ? rows : 1;
  if (patterns.length !== rows || patterns.some(({ length }) => length !== columns))
    refuse(`head ${head} has the boundary '${boundary}', so its "patterns" must be a table of ${rows} by ${columns}.`);
}

export type MMInferenceSettings = ReturnType<typeof mminferenceSettings>;

export function mminferenceSettings(options: Parsed<typeof mminferenceEntries> | MMInferenceOptions, host: Host) {
  const layer = withPreset(options, presets);
  const { lookahead, blockSize, lastQueries, chunkSize = 128, headPatterns, boundary = 'none', preset } = layer;
  const [replaced] = options.boundary ? ['boundary'] : givenIn(options);
  if (headPatterns && replaced) refuse(`"headPatterns" decides every head's pattern, so leave "${replaced}" out.`);
  if (headPatterns && headPatterns.length !== host.heads)
    refuse(`"headPatterns" lists ${headPatterns.length} heads, but the layer has ${host.heads}.`);

  const groups = new Map<string, HeadGroup>();
  for (let head = 0; head < host.heads; head++) {
    const given: HeadPattern = headPatterns?.[head] ?? { boundary, patterns: [[options]] };
    checkTable(given, head);
    const patterns = given.patterns.map((row) => row.map((one) => patternOf(one, host, layer)));
    const key = JSON.stringify([given.boundary, patterns]);
    groups.set(key, { heads: [...(groups.get(key)?.heads ?? []), head], boundary: given.boundary, patterns });
  }
  return { preset, lookahead, blockSize, lastQueries, chunkSize, causal: host.causal, groups: [...groups.values()] };
}

/** The settings for a prompt, when the type is chosen by name alone. */
export function mminferenceForPrompt(length: number, host: Host): MMInferenceSettings {
  const blockSize = blockSizeFor(length, 128);
  const sizes = { blockSize, sinks: 32, window: 12 * blockSize, columns: 8 * blockSize, diagonals: 8 };
  return mminferenceSettings({ type: 'mminference', preset: 'paper', ...sizes }, host);
}
