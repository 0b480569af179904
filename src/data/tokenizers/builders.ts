/** Writes the tokenizer.json and tokenizer_config.json of new tokenizers. */

import { describe, flag, integer, oneOf, parseOptions } from '../options';
import * as v from '../valibot';
import { byteAlphabet } from './byte-alphabet';
import { createNormalizer } from './normalizers';
import { whole } from './piece';
import { createPreTokenizer } from './pre-tokenizers';
import { escapePattern } from './schema';
import { trainBpe } from './train-bpe';

/** The contents of tokenizer.json and tokenizer_config.json. */
export interface TokenizerFiles {
  tokenizer: object;
  config: object;
}

/** Options of every new tokenizer. */
export interface NewTokenizerOptions {
  /**
   * The special tokens, which take the last ids. `causal` adds an end-of-text token. `masked` adds pad, cls, sep and
   * mask tokens, and wraps each text in cls … sep. Default `none`.
   */
  special?: 'none' | 'causal' | 'masked';
}

/** Options of `Tokenizer.train`. */
export interface TrainTokenizerOptions extends NewTokenizerOptions {
  /** How many tokens to aim for, counting the 256 bytes and the special tokens. A short text gives fewer. */
  vocabularySize: number;
  /** Lower-case all text, in training and in use. Default false. */
  lowercase?: boolean;
}

const special = v.optional(oneOf(['none', 'causal', 'masked']), 'none');

const specialTokens = {
  none: {},
  causal: { eos_token: '<|endoftext|>' },
  masked: { pad_token: '[PAD]', cls_token: '[CLS]', sep_token: '[SEP]', mask_token: '[MASK]' },
};
type Kind = keyof typeof specialTokens;

const spellingsOf = (kind: Kind): string[] => Object.values(specialTokens[kind]);

function byteLevel(splitWords: boolean) {
  return { type: 'ByteLevel', add_prefix_space: false, trim_offsets: false, use_regex: splitWords };
}

function assemble(
  kind: Kind,
  learned: { tokens: readonly string[]; merges: [string, string][] },
  stages: { normalizer: object | null; pre_tokenizer: object | null; decoder: object },
): TokenizerFiles {
  const tokens = [...learned.tokens, ...spellingsOf(kind)];
  const entry = (content: string) => [content, tokens.lastIndexOf(content)];
  const { cls_token, sep_token } = specialTokens.masked;
  const tokenizer = {
    version: '1.0',
    truncation: null,
    padding: null,
    added_tokens: spellingsOf(kind).map((content) => ({
      id: tokens.lastIndexOf(content),
      content,
      single_word: false,
      lstrip: false,
      rstrip: false,
      normalized: false,
      special: true,
    })),
    ...stages,
    post_processor: kind === 'masked' ? { type: 'BertProcessing', cls: entry(cls_token), sep: entry(sep_token) } : null,
    model: {
      type: 'BPE',
      dropout: null,
      unk_token: null,
      continuing_subword_prefix: null,
      end_of_word_suffix: null,
      fuse_unk: false,
      byte_fallback: false,
      vocab: Object.fromEntries(tokens.map((token, id) => [token, id])),
      // Older readers know only this form. It is unambiguous here, as the byte alphabet has no space.
      merges: learned.merges.map((pair) => pair.join(' ')),
    },
  };
  const config = {
    tokenizer_class: 'PreTrainedTokenizerFast',
    clean_up_tokenization_spaces: false,
    // Stated, or a reader would take the end-of-text token for the start token too, as in GPT-2.
    bos_token: null,
    ...specialTokens[kind],
  };
  return { tokenizer, config };
}

/** The stretches of text to learn from: special tokens written in the text are not ordinary characters. */
function* passages(where: string, text: string | Iterable<string>, kind: Kind): Generator<string> {
  const refuse = (value: unknown) =>
    new Error(`${where}: the text must be a string or an iterable of strings, but got ${describe(value)}.`);
  if (typeof text?.[Symbol.iterator] !== 'function') throw refuse(text);
  const separator = new RegExp(spellingsOf(kind).map(escapePattern).join('|'));
  let empty = true;
  for (const document of typeof text === 'string' ? [text] : text) {
    if (typeof document !== 'string') throw refuse(document);
    for (const passage of kind === 'none' ? [document] : document.split(separator)) {
      empty &&= passage === '';
      yield passage;
    }
  }
  if (empty) throw new Error(`${where}: the text is empty. Pass the text that the model will be trained on.`);
}

/** The files of a tokenizer whose ids 0 … 255 are the bytes of UTF-8. */
export function byteFiles(given: NewTokenizerOptions): TokenizerFiles {
  const options = parseOptions('Tokenizer.bytes', { special }, given);
  const stages = { normalizer: null, pre_tokenizer: byteLevel(false), decoder: byteLevel(false) };
  return assemble(options.special, { tokens: byteAlphabet, merges: [] }, stages);
}

/** The files of a tokenizer with one token for each character of `text`, in code point order. */
export function characterFiles(text: string | Iterable<string>, given: NewTokenizerOptions): TokenizerFiles {
  const where = 'Tokenizer.characters';
  const options = parseOptions(where, { special }, given);
  const seen = new Set<string>();
  for (const passage of passages(where, text, options.special)) for (const character of passage) seen.add(character);
  const tokens = [...seen].sort((a, b) => (a.codePointAt(0) ?? 0) - (b.codePointAt(0) ?? 0));
  const stages = { normalizer: null, pre_tokenizer: null, decoder: { type: 'Fuse' } };
  return assemble(options.special, { tokens, merges: [] }, stages);
}

/** The files of a byte-level BPE tokenizer learned from `text`. */
export function trainedFiles(text: string | Iterable<string>, given: TrainTokenizerOptions): TokenizerFiles {
  const where = 'Tokenizer.train';
  const options = parseOptions(
    where,
    { vocabularySize: integer(), lowercase: v.optional(flag(), false), special },
    given,
  );
  const reserved = spellingsOf(options.special).length;
  if (options.vocabularySize < 256 + reserved) {
    throw new Error(
      `${where}: "vocabularySize" must be at least ${256 + reserved}, to hold 256 bytes and ${reserved} special ` +
        `tokens, but got ${options.vocabularySize}. For fewer tokens, use a character tokenizer.`,
    );
  }
  const stages = {
    normalizer: options.lowercase ? { type: 'Lowercase' } : null,
    pre_tokenizer: byteLevel(true),
    decoder: byteLevel(true),
  };
  const normalize = createNormalizer(stages.normalizer);
  const preTokenize = createPreTokenizer(stages.pre_tokenizer);
  const words = new Map<string, number>();
  for (const passage of passages(where, text, options.special)) {
    preTokenize(normalize(whole(passage)), (word) => words.set(word.text, (words.get(word.text) ?? 0) + 1));
  }
  return assemble(options.special, trainBpe(words, byteAlphabet, options.vocabularySize - reserved), stages);
}
