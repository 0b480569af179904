/** Text that remembers where it came from, and the two operations that every stage before the model is made of. */

/** A stretch of text on its way to the model. */
export interface Piece {
  readonly text: string;
  /** The range of the original text that gave `text.slice(from, to)`. Inserted characters have an empty range. */
  source(from: number, to: number): [number, number];
}

/** The original text. */
export function whole(text: string): Piece {
  return { text, source: (from, to) => [from, to] };
}

/** The part of `piece` from `start` up to `end`. */
export function slice(piece: Piece, start: number, end: number): Piece {
  if (start === 0 && end === piece.text.length) return piece;
  return { text: piece.text.slice(start, end), source: (from, to) => piece.source(start + from, start + to) };
}

/** A change to text: each match of the global `pattern` becomes `replace(match)`. */
export interface Rewrite {
  pattern: RegExp;
  replace(match: string): string;
}

/** A rewrite that puts the same text in place of every match. */
export function substitute(pattern: RegExp, content: string): Rewrite {
  return { pattern, replace: () => content };
}

/** Applies a rewrite. The alignment is worked out on first use, so encoding without offsets does not pay for it. */
export function rewrite(piece: Piece, rule: Rewrite): Piece {
  const text = piece.text.replace(rule.pattern, rule.replace);
  if (text === piece.text) return piece;
  let ranges: Int32Array | undefined;
  return {
    text,
    source(from, to) {
      ranges ??= align(piece.text, rule, text.length);
      const start = ranges[2 * from];
      return piece.source(start, to > from ? ranges[2 * to - 1] : start);
    },
  };
}

/** For each code unit of the rewritten text, and for its end, a start and an end in the text `before`. */
function align(before: string, rule: Rewrite, length: number): Int32Array {
  const ranges = new Int32Array(2 * length + 2).fill(before.length);
  let read = 0;
  let written = 0;
  const keepUntil = (end: number) => {
    while (read < end) {
      ranges[written++] = read;
      ranges[written++] = ++read;
    }
  };
  for (const { 0: match, index } of matches(before, rule.pattern)) {
    const replacement = rule.replace(match);
    if (replacement === match) continue;
    keepUntil(index);
    read += match.length;
    for (let i = 0; i < replacement.length; i++) {
      ranges[written++] = index;
      ranges[written++] = read;
    }
  }
  keepUntil(before.length);
  return ranges;
}

/** Like `text.matchAll(pattern)`, which copies the pattern on each call: too slow for a call per word. */
export function* matches(text: string, pattern: RegExp): Generator<RegExpExecArray> {
  for (let from = 0; from <= text.length; ) {
    pattern.lastIndex = from;
    const match = pattern.exec(text);
    if (!match) return;
    from = match.index + (match[0].length || ((text.codePointAt(match.index) ?? 0) > 0xffff ? 2 : 1));
    yield match;
  }
}
