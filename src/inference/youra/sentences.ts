/** Where a context's sentences are among its tokens (YOURA's section 3.4). */
import { describe } from '../../data/options';
import { splitSentences, type TextRange, trimmed } from '../../data/text/sentences';
import type { Tokenizer } from '../../data/tokenizers/tokenizer';
import type { Ids, Source, Span } from '../retrieval';

export type Splitter = (text: string) => readonly string[];

/** The text of tokens that came without one. A token that ends inside a character has an empty range just before it. */
export function sourceOf(ids: Ids, tokenizer: Tokenizer): Source {
  const stream = tokenizer.streamDecoder();
  const parts = ids.map((id) => (id < tokenizer.size ? stream.push(id) : ''));
  let end = 0;
  const offsets = parts.map(({ length }): TextRange => {
    end += length;
    return [end - length, end];
  });
  return { text: parts.join(''), offsets };
}

/** The sentences of a text. There is always one, and what a splitter leaves out joins a neighbour. */
export function sentencesOf(text: string, splitter?: Splitter): TextRange[] {
  const starts = splitter ? startsOf(text, splitter(text)) : splitSentences(text).map(([start]) => start);
  return [0, ...starts.slice(1)].map((start, i) => trimmed(text, [start, starts[i + 1] ?? text.length]));
}

function startsOf(text: string, sentences: readonly string[]): number[] {
  if (!Array.isArray(sentences) || sentences.some((sentence) => typeof sentence !== 'string'))
    throw new Error(`youra: "splitter" must return an array of strings, but gave ${describe(sentences)}.`);
  let end = 0;
  return sentences
    .map((sentence) => sentence.trim())
    .filter(Boolean)
    .map((sentence) => {
      const start = text.indexOf(sentence, end);
      if (start < 0)
        throw new Error(`youra: "splitter" must return parts of the text in order, but gave ${describe(sentence)}.`);
      end = start + sentence.length;
      return start;
    });
}

/** The token at which each sentence ends. A token belongs with the first character from its start on that is no space. */
export function endsByOffsets({ offsets }: Source, sentences: readonly TextRange[]): number[] {
  let token = 0;
  return sentences.map(([, end]) => {
    while (token < offsets.length && offsets[token][0] < end) token++;
    return token;
  });
}

const tolerance = 30;

/** The same by Algorithm 1, which needs no offsets. It is not always exact, and its time grows as length squared. */
export function endsBySearch(ids: Ids, text: string, sentences: readonly TextRange[], tokenizer: Tokenizer): number[] {
  let from = 0;
  return sentences.map(([start, end]) => {
    const sentence = text.slice(start, end);
    const guess = tokenizer.encode(text.slice(0, end), { special: false }).length;
    const visited = new Set<number>();
    let found = guess;
    for (let to = guess; !visited.has(to) && to <= ids.length && Math.abs(to - guess) <= tolerance; ) {
      visited.add(to);
      const decoded = tokenizer.decode(ids.slice(from, Math.max(from, to)).filter((id) => id < tokenizer.size)).trim();
      if (decoded === sentence) found = to;
      else to += sentence.includes(decoded) ? 1 : -1;
    }
    from = Math.min(ids.length, Math.max(from, found));
    return from;
  });
}

/**
 * Spans that partition the tokens from `first` on. A sentence of more than `limit` tokens could never be read or kept,
 * so it becomes several: cut before a space if there is one near, and otherwise between characters.
 */
export function spansOf(
  { text, offsets }: Source,
  sentences: readonly TextRange[],
  ends: readonly number[],
  { first, limit }: { first: number; limit: number },
): Required<Span>[] {
  const startsCharacter = (token: number) => {
    const [start, end] = offsets[token - 1];
    return end > start && end <= offsets[token][0];
  };
  const startsWord = (token: number) => startsCharacter(token) && /\s/.test(text.charAt(offsets[token - 1][1]));
  const cutAfter = (from: number) => {
    const candidates = Array.from({ length: Math.ceil(limit / 2) }, (_, back) => from + limit - back);
    return candidates.find(startsWord) ?? candidates.find(startsCharacter) ?? from + limit;
  };
  const spans: Required<Span>[] = [];
  let from = first;
  for (const [i, sentence] of sentences.entries()) {
    const last = i === sentences.length - 1 ? offsets.length : ends[i];
    for (let [start] = sentence; from < last; ) {
      const to = last - from > limit ? cutAfter(from) : last;
      const end = to === last ? sentence[1] : Math.min(sentence[1], Math.max(start, offsets[to][0]));
      spans.push({ from, to, range: [start, end] });
      [from, start] = [to, end];
    }
  }
  return spans;
}
