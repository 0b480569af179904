/** Sentence boundaries by Unicode's rules (UAX #29), with repairs for where those rules misread real prose. */

/** A start and an end in a text, in the units of `String.prototype.slice`. */
export type TextRange = readonly [start: number, end: number];

/** Abbreviations that a name or a number follows, so that their full stop is hardly ever a sentence's. */
const titles = [
  'mr mrs ms messrs dr prof rev hon st mt capt col gen lt sgt gov sen fig eq vol pp vs cf e\\.g i\\.e',
  'mme mlle sr sra srta dra dott hr bzw nr z\\.b ул им проф',
].flatMap((line) => line.split(' '));
const endsInTitle = new RegExp(`(?<![\\p{L}'’])(?:${titles.join('|')})\\. *$`, 'iu');
/** "I" is far more often the pronoun. */
const endsInInitial = /(?<![\p{L}\p{N}'’°])(?!I)\p{Lu}\. *$/u;
const isListNumber = /^\s*\d{1,3}\. *$/;
const endsInExclamation = /[?!]["'”’»)_]* *$/u;

/** A line at least this long is taken to have been wrapped, and a shorter one to be a heading, an item or a verse. */
const wrappedLine = 30;
const startsItem = /^\s*(?:[-*+•#>|]+|\d+[.)])\s/;

/** The rules end a sentence at every line break, so those that only wrap a paragraph become spaces. */
function unwrapped(text: string): string {
  const lines = text.split('\n');
  const parts = lines.map((line, i) => {
    const next = lines[i + 1];
    if (next === undefined) return line;
    const continues = line.length >= wrappedLine || /^\s*\p{Ll}/u.test(next);
    const wraps = continues && line.trim() && next.trim() && !startsItem.test(next);
    return wraps ? `${line.replace(/\r$/, ' ')} ` : `${line}\n`;
  });
  return parts.join('');
}

/** A text of the same length, in which the endings that the rules do not know look like ones that they do. */
function withKnownEndings(text: string): string {
  // The rules need a capital after a full stop, which a text all in lower case never has.
  const cased = /\p{Lu}/u.test(text) ? text : text.replace(/\p{Ll}/gu, (letter) => 'A'.repeat(letter.length));
  return (
    cased
      // The Greek question mark, the Tibetan shad and the Khmer khan
      .replace(/(?<=\p{Script=Greek})[;\u037e]|[\u0f0d\u17d4]/gu, '!')
      // With no space before it, an opening quote would be taken to close the last sentence.
      .replace(/(?<=[。！？])[\p{Ps}\p{Pi}]/gu, 'A')
      // Thai and Lao have no full stop, and a space between long runs of words stands for one.
      .replace(/(?<=[\u0e01-\u0edf]{15}) (?=[\u0e01-\u0edf]{5})/g, '\n')
  );
}

/** Node 20 copies its whole input for each segment, so a long text is given to it this much at a time. */
const stretch = 2048;

function* boundariesOf(text: string): Generator<number> {
  // A fixed locale, so that results do not depend on the machine's.
  const segmenter = new Intl.Segmenter('en', { granularity: 'sentence' });
  for (let [from, size] = [0, stretch]; ; ) {
    const starts = Array.from(segmenter.segment(text.slice(from, from + size)), ({ index }) => from + index).slice(1);
    if (from + size >= text.length) return yield* starts;
    // The last boundary may be an effect of the cut.
    starts.pop();
    yield* starts;
    [from, size] = starts.length > 0 ? [starts[starts.length - 1], stretch] : [from, 2 * size];
  }
}

/** `range` without the white space at its ends. It is empty if there is nothing else. */
export function trimmed(text: string, [start, end]: TextRange): TextRange {
  const rest = text.slice(start, end).trimStart();
  return [end - rest.length, end - rest.length + rest.trimEnd().length];
}

/** The sentences of a text in any script, in order. Only white space is left between them. */
export function splitSentences(text: string): TextRange[] {
  const flowing = unwrapped(text);
  const prepared = withKnownEndings(flowing);
  const ends: number[] = [];
  for (const at of boundariesOf(prepared)) {
    const before = flowing.slice(Math.max(ends.at(-1) ?? 0, at - 24), at);
    const goesOn =
      [endsInTitle, endsInInitial, isListNumber].some((pattern) => pattern.test(before)) ||
      (endsInExclamation.test(before) && /^\p{Ll}/u.test(prepared.slice(at, at + 2)));
    if (!goesOn) ends.push(at);
  }
  return [...ends, text.length]
    .map((end, i) => trimmed(text, [ends[i - 1] ?? 0, end]))
    .filter(([start, end]) => end > start);
}
