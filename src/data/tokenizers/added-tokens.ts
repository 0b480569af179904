/** Added tokens: strings that are found in the text as they stand, ahead of the model. */

import { integer } from '../options';
import * as v from '../valibot';
import { matches, type Piece, slice } from './piece';
import { wordCharacter } from './pre-tokenizers';
import { escapePattern, fields } from './schema';

/** An entry of `added_tokens`. */
export interface AddedToken {
  id: number;
  content: string;
  special: boolean;
  /** Found in the normalized text instead of the original. */
  normalized: boolean;
  /** Takes the white space on its left with it. */
  lstrip: boolean;
  /** Takes the white space on its right with it. */
  rstrip: boolean;
  /** Not found inside a word. */
  single_word: boolean;
}

/** Checks one added token and fills in defaults. */
export function parseAddedToken(path: string, given: unknown): AddedToken {
  const off = v.nullish(v.boolean(), false);
  const content = v.pipe(v.string(), v.nonEmpty('at least one character'));
  const token = fields(
    path,
    {
      id: integer(0),
      content,
      special: off,
      lstrip: off,
      rstrip: off,
      single_word: off,
      normalized: v.nullish(v.boolean()),
    },
    given,
  );
  return { ...token, normalized: token.normalized ?? !token.special };
}

/** Cuts a piece into added tokens and the text between them, and reports both in order. */
export type AddedTokenFinder = (
  piece: Piece,
  onToken: (id: number, piece: Piece, from: number, to: number) => void,
  onText: (text: Piece) => void,
) => void;

const space = /\p{White_Space}/u;
const startsWord = new RegExp(`^${wordCharacter}`, 'u');
const endsWord = new RegExp(`${wordCharacter}$`, 'u');

function touchesWord(text: string, from: number, to: number): boolean {
  return endsWord.test(text.slice(Math.max(0, from - 2), from)) || startsWord.test(text.slice(to, to + 2));
}

/** Finds `tokens`, each written as `spell(content)`. The leftmost match wins, and among those the longest. */
export function createFinder(tokens: AddedToken[], spell = (content: string) => content): AddedTokenFinder {
  const bySpelling = new Map(tokens.map((token) => [spell(token.content), token]));
  const spellings = [...bySpelling.keys()].filter(Boolean).sort((a, b) => b.length - a.length);
  const pattern = new RegExp(spellings.map(escapePattern).join('|'), 'g');
  return (piece, onToken, onText) => {
    const { text } = piece;
    let done = 0;
    for (const { 0: match, index } of spellings.length > 0 ? matches(text, pattern) : []) {
      const token = bySpelling.get(match);
      let from = Math.max(index, done);
      let to = index + match.length;
      if (!token || to <= done || (token.single_word && touchesWord(text, index, to))) continue;
      while (token.lstrip && from > done && space.test(text[from - 1])) from--;
      while (token.rstrip && to < text.length && space.test(text[to])) to++;
      if (from > done) onText(slice(piece, done, from));
      onToken(token.id, piece, from, to);
      done = to;
    }
    if (done < text.length) onText(slice(piece, done, text.length));
  };
}
