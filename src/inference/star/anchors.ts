/** What Star Attention puts before each block: the first block, or one of the variants in the paper's Table 3. */
import { deriveSeed, Random } from '../../data/random';

export const anchorContents = ['first-block', 'previous-block', 'shuffled', 'random', 'constant'] as const;
export const anchorPlaces = ['first-block', 'previous-block', 'random'] as const;

export interface AnchorSettings {
  anchorSize: number;
  anchorContent: (typeof anchorContents)[number];
  anchorPositions: (typeof anchorPlaces)[number];
  anchorToken: number;
  anchorSeed: number;
}

/** The anchor of the block that begins at `start`, which is 0 or at least `anchorSize`. The first block has none. */
export function anchorOf(
  context: readonly number[],
  start: number,
  vocabularySize: number,
  settings: AnchorSettings,
): { tokens: number[]; positions: number[] } {
  const size = Math.min(settings.anchorSize, start);
  const each = (value: (i: number) => number) => Array.from({ length: size }, (_, i) => value(i));
  // Like the first block, a made-up anchor is the same on every host. Its positions are drawn for each block.
  const content = new Random(deriveSeed(settings.anchorSeed, 'content'));
  const place = new Random(deriveSeed(settings.anchorSeed, 'positions', start));
  const tokens = {
    'first-block': () => context.slice(0, size),
    'previous-block': () => context.slice(start - size, start),
    shuffled: () => Array.from(content.permutation(size), (i) => context[i]),
    random: () => each(() => content.below(vocabularySize)),
    constant: () => each(() => settings.anchorToken),
  };
  const positions = {
    'first-block': () => each((i) => i),
    'previous-block': () => each((i) => start - size + i),
    // Attention is causal by position, so they must rise.
    random: () => [...place.distinct(size, start).sort()],
  };
  return { tokens: tokens[settings.anchorContent](), positions: positions[settings.anchorPositions]() };
}
