/** The `pre_tokenizer` of a tokenizer.json: it cuts text into the words that no token may cross. */

import { integer, oneOf } from '../options';
import * as v from '../valibot';
import { spellBytes } from './byte-alphabet';
import { matches, type Piece, type Rewrite, rewrite, slice, substitute } from './piece';
import { escapePattern, fields, patternOf, sequence, typeOf, unsupported } from './schema';

/** Hands each word of `piece` to `emit`, in order. */
export type PreTokenizer = (piece: Piece, emit: (word: Piece) => void) => void;

const behaviors = ['Removed', 'Isolated', 'MergedWithPrevious', 'MergedWithNext', 'Contiguous'] as const;
type Behavior = (typeof behaviors)[number];

/** Whether a stretch stays in one word with the stretch before it, given which of the two are delimiters. */
const joins: Record<Behavior, (previous: boolean, current: boolean) => boolean> = {
  Removed: () => false,
  Isolated: () => false,
  MergedWithPrevious: (previous, current) => current && !previous,
  MergedWithNext: (previous, current) => previous && !current,
  Contiguous: (previous, current) => previous === current,
};

/** Cuts at delimiters: the matches of `pattern` or, with `invert`, the stretches between them. */
function split(pattern: RegExp, behavior: Behavior, invert = false): PreTokenizer {
  return (piece, emit) => {
    let start = 0;
    let end = 0;
    let wasDelimiter = false;
    const finishWord = () => {
      if (end > start && !(wasDelimiter && behavior === 'Removed')) emit(slice(piece, start, end));
      start = end;
    };
    const advance = (to: number, isDelimiter: boolean) => {
      if (!joins[behavior](wasDelimiter, isDelimiter)) finishWord();
      end = to;
      wasDelimiter = isDelimiter;
    };
    for (const { 0: match, index } of matches(piece.text, pattern)) {
      if (index > end) advance(index, invert);
      advance(index + match.length, !invert);
    }
    if (end < piece.text.length) advance(piece.text.length, invert);
    finishWord();
  };
}

function rewriting(rule: Rewrite): PreTokenizer {
  return (piece, emit) => emit(rewrite(piece, rule));
}

/** Puts `prefix` before a piece that does not already start with it. */
function prefixing(prefix: string, onlyAtTextStart = false): PreTokenizer {
  const rule = substitute(/^/g, prefix);
  return (piece, emit) => {
    const skip = piece.text.startsWith(prefix) || (onlyAtTextStart && piece.source(0, 0)[0] > 0);
    emit(skip ? piece : rewrite(piece, rule));
  };
}

// `\s` in JavaScript takes in U+FEFF and leaves out U+0085, unlike the patterns these vocabularies were made with.
const space = String.raw`\p{White_Space}`;
const spaces = new RegExp(`${space}+`, 'gu');
const wordCharacters = String.raw`\p{Alphabetic}\p{M}\p{Nd}\p{Pc}\p{Join_Control}`;
const punctuation = /[\p{P}!-/:-@[-`{-~]/gu;
const gpt2Word = new RegExp(
  String.raw`'(?:[stmd]|re|ve|ll)| ?\p{L}+| ?\p{N}+| ?[^${space}\p{L}\p{N}]+|${space}+(?![^${space}])|${space}+`,
  'gu',
);

/** The source of a pattern for one character of a word, in any script. */
export const wordCharacter: string = `[${wordCharacters}]`;

function byteLevel(path: string, given: unknown): PreTokenizer[] {
  const config = fields(path, { add_prefix_space: v.boolean(), use_regex: v.nullish(v.boolean(), true) }, given);
  return [
    ...(config.add_prefix_space ? [prefixing(' ')] : []),
    ...(config.use_regex ? [split(gpt2Word, 'Isolated')] : []),
    rewriting({ pattern: /[^!-~]/gu, replace: spellBytes }),
  ];
}

/** The settings of a Metaspace stage, which the pre-tokenizer and the decoder share. */
export function metaspaceOf(path: string, given: unknown): { mark: string; prepend: string; split: boolean } {
  const config = fields(
    path,
    {
      replacement: v.string(),
      prepend_scheme: v.nullish(oneOf(['always', 'first', 'never']), 'always'),
      add_prefix_space: v.nullish(v.boolean(), true),
      split: v.nullish(v.boolean(), true),
    },
    given,
  );
  const prepend = config.add_prefix_space ? config.prepend_scheme : 'never';
  return { mark: config.replacement, prepend, split: config.split };
}

function metaspace(path: string, given: unknown): PreTokenizer[] {
  const config = metaspaceOf(path, given);
  return [
    rewriting(substitute(/ /g, config.mark)),
    ...(config.prepend === 'never' ? [] : [prefixing(config.mark, config.prepend === 'first')]),
    ...(config.split ? [split(new RegExp(escapePattern(config.mark), 'gu'), 'MergedWithNext')] : []),
  ];
}

function stagesOf(path: string, given: unknown): PreTokenizer[] {
  const type = typeOf(path, given);
  switch (type) {
    case 'Sequence':
      return sequence(path, 'pretokenizers', given, stagesOf);
    case 'ByteLevel':
      return byteLevel(path, given);
    case 'Metaspace':
      return metaspace(path, given);
    case 'BertPreTokenizer':
      return [split(spaces, 'Removed'), split(punctuation, 'Isolated')];
    case 'Whitespace':
      return [split(new RegExp(`${wordCharacter}+|[^${wordCharacters}${space}]+`, 'gu'), 'Removed', true)];
    case 'WhitespaceSplit':
      return [split(spaces, 'Removed')];
    case 'Punctuation':
      return [split(punctuation, fields(path, { behavior: v.nullish(oneOf(behaviors), 'Isolated') }, given).behavior)];
    case 'Digits': {
      const individual = fields(path, { individual_digits: v.boolean() }, given).individual_digits;
      return [split(/\p{N}/gu, individual ? 'Isolated' : 'Contiguous')];
    }
    case 'FixedLength':
      return [split(new RegExp(`.{1,${fields(path, { length: integer() }, given).length}}`, 'gsu'), 'Isolated')];
    case 'Split': {
      const config = fields(path, { behavior: oneOf(behaviors), invert: v.nullish(v.boolean(), false) }, given);
      return [split(patternOf(path, given), config.behavior, config.invert)];
    }
    default:
      throw unsupported(
        `the pre-tokenizer "${type}"`,
        'Use ByteLevel, Metaspace, BertPreTokenizer, Whitespace, WhitespaceSplit, Punctuation, Digits, FixedLength or Split.',
      );
  }
}

/** Builds the pre-tokenizer. Without one, each piece is a single word. */
export function createPreTokenizer(given: unknown): PreTokenizer {
  const stages = given == null ? [] : stagesOf('pre_tokenizer', given);
  return (piece, emit) => stages.reduceRight<typeof emit>((next, stage) => (word) => stage(word, next), emit)(piece);
}
