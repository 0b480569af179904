/** The `model` of a tokenizer.json: it cuts one word into tokens. */

import { describe, instance, integer } from '../options';
import * as v from '../valibot';
import { utf8 } from './byte-alphabet';
import { library } from './library';
import { damaged, fields, unsupported } from './schema';

/** A token, and the range of its word that it covers. */
export interface WordToken {
  id: number;
  from: number;
  to: number;
}

/** A vocabulary and its rule for cutting words. */
export interface Model {
  type: string;
  ids: ReadonlyMap<string, number>;
  unknown: number | undefined;
  encode(word: string): readonly WordToken[];
}

const cachedWordLength = 64;
const cachedWords = 50_000;

function cached<T>(compute: (word: string) => T): (word: string) => T {
  const cache = new Map<string, T>();
  return (word) => {
    if (word.length > cachedWordLength) return compute(word);
    let result = cache.get(word);
    if (result === undefined) {
      if (cache.size >= cachedWords) cache.clear();
      result = compute(word);
      cache.set(word, result);
    }
    return result;
  };
}

/**
 * Makes `segment` fast on long words, such as a whole file where there is no pre-tokenizer. No token can span two
 * characters that are neighbours in no token, so cutting there changes nothing and leaves short parts that repeat.
 */
function inParts(vocabulary: Model['ids'], segment: (word: string) => string[]): (word: string) => string[] {
  const pairAt = (text: string, i: number) => (text.charCodeAt(i - 1) << 16) | text.charCodeAt(i);
  const segmentPart = cached(segment);
  let neighbours: Set<number> | undefined;
  return (word) => {
    if (word.length <= cachedWordLength) return segment(word);
    if (!neighbours) {
      neighbours = new Set();
      for (const token of vocabulary.keys()) for (let i = 1; i < token.length; i++) neighbours.add(pairAt(token, i));
    }
    const segments: string[] = [];
    for (let start = 0, end = 1; end <= word.length; end++) {
      if (end < word.length && (neighbours.has(pairAt(word, end)) || (word.codePointAt(end - 1) ?? 0) > 0xffff))
        continue;
      for (const text of segmentPart(word.slice(start, end))) segments.push(text);
      start = end;
    }
    return segments;
  };
}

function outsideVocabulary(text: string): Error {
  const code = (text.codePointAt(0) ?? 0).toString(16).toUpperCase().padStart(4, '0');
  return new Error(
    `Tokenizer: ${describe(text)} (U+${code}) is not in the vocabulary, and there is no unknown token. Remove it from ` +
      'the text, build the tokenizer from text that has it, or use a byte-level tokenizer, which encodes any text.',
  );
}

/** Gives ids to the consecutive segments of a word. One outside the vocabulary becomes bytes or the unknown token. */
function lookUp(
  segments: string[],
  { ids, unknown }: Pick<Model, 'ids' | 'unknown'>,
  options: { byte_fallback: boolean; fuse_unk: boolean },
): WordToken[] {
  const tokens: WordToken[] = [];
  const byteId = (byte: number) => ids.get(`<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`) ?? -1;
  let to = 0;
  for (const text of segments) {
    const from = to;
    to += text.length;
    const id = ids.get(text);
    if (id !== undefined) {
      tokens.push({ id, from, to });
      continue;
    }
    const bytes = options.byte_fallback ? Array.from(utf8(text), byteId) : [-1];
    const last = tokens.at(-1);
    if (!bytes.includes(-1)) tokens.push(...bytes.map((byte) => ({ id: byte, from, to })));
    else if (unknown === undefined) throw outsideVocabulary(text);
    else if (options.fuse_unk && last?.id === unknown) last.to = to;
    else tokens.push({ id: unknown, from, to });
  }
  return tokens;
}

function vocabularyOf(given: unknown): Pick<Model, 'ids' | 'unknown'> {
  // A record schema would drop the ordinary words "constructor" and "prototype".
  const isTable = (value: unknown) =>
    typeof value === 'object' && value !== null && Object.values(value).every((id) => Number.isInteger(id) && id >= 0);
  const vocab = instance<Record<string, number>>(isTable, 'an object from tokens to ids');
  const config = fields('model', { vocab, unk_token: v.nullish(v.string()) }, given);
  const ids = new Map(Object.entries(config.vocab));
  return { ids, unknown: config.unk_token == null ? undefined : ids.get(config.unk_token) };
}

const off = v.nullish(v.boolean(), false);

function bpe(given: unknown): Omit<Model, 'type'> {
  const config = fields(
    'model',
    { merges: v.array(v.unknown()), byte_fallback: off, fuse_unk: off, ignore_merges: off },
    given,
  );
  for (const name of ['dropout', 'continuing_subword_prefix', 'continuing_subword_suffix', 'end_of_word_suffix']) {
    if (config[name]) throw unsupported(`model.${name} in a BPE model`, 'Use a tokenizer in which it is null.');
  }
  const vocabulary = vocabularyOf(given);
  const merges = config.merges.map((merge, i) => {
    const pair = typeof merge === 'string' ? merge.split(' ') : merge;
    if (Array.isArray(pair) && pair.length === 2 && [...pair, pair.join('')].every((t) => vocabulary.ids.has(t))) {
      return pair;
    }
    throw damaged(`model.merges.${i} is ${JSON.stringify(merge)}, which does not join two tokens into a third`);
  });
  const model = new library.BPE({ vocab: {}, merges });
  const segment = inParts(vocabulary.ids, (word) => model.bpe(word));
  const isToken = (word: string) => config.ignore_merges && vocabulary.ids.has(word);
  return { ...vocabulary, encode: (word) => lookUp(isToken(word) ? [word] : segment(word), vocabulary, config) };
}

function unigram(given: unknown): Omit<Model, 'type'> {
  const vocab = v.pipe(v.array(v.tuple([v.string(), v.number()])), v.nonEmpty('a list of tokens and scores'));
  const config = fields('model', { vocab, unk_id: v.nullish(integer(0)), byte_fallback: off }, given);
  const vocabulary = {
    ids: new Map(config.vocab.map(([token], id) => [token, id])),
    unknown: config.unk_id ?? undefined,
  };
  const model = new library.Unigram(config);
  const segment = inParts(vocabulary.ids, (word) => model.tokenize(word));
  const options = { byte_fallback: config.byte_fallback, fuse_unk: true };
  return { ...vocabulary, encode: (word) => lookUp(segment(word), vocabulary, options) };
}

function wordLevel(given: unknown): Omit<Model, 'type'> {
  const vocabulary = vocabularyOf(given);
  return { ...vocabulary, encode: (word) => lookUp([word], vocabulary, { byte_fallback: false, fuse_unk: false }) };
}

function wordPiece(given: unknown): Omit<Model, 'type'> {
  const config = fields(
    'model',
    { continuing_subword_prefix: v.nullish(v.string(), '##'), max_input_chars_per_word: v.nullish(integer(), 100) },
    given,
  );
  const { ids, unknown } = vocabularyOf(given);
  const model = new library.WordPiece(config);
  const encode = (word: string) => {
    const segments = model.encode([word]);
    let to = 0;
    return segments.map((token, i) => {
      const id = ids.get(token);
      if (id === undefined) throw outsideVocabulary(word);
      const from = to;
      // The last token runs to the end of the word, which also holds for a lone unknown token.
      if (i === segments.length - 1) to = word.length;
      else to += token.length - (i > 0 ? config.continuing_subword_prefix.length : 0);
      return { id, from, to };
    });
  };
  return { ids, unknown, encode };
}

const models = new Map(Object.entries({ BPE: bpe, Unigram: unigram, WordPiece: wordPiece, WordLevel: wordLevel }));

/** Early files, GPT-2's and BERT's among them, do not state the type. */
function guessType(config: Record<string, unknown>): string {
  if ('merges' in config) return 'BPE';
  if (Array.isArray(config.vocab)) return 'Unigram';
  return 'continuing_subword_prefix' in config ? 'WordPiece' : 'WordLevel';
}

/** Builds the model. */
export function createModel(given: unknown): Model {
  const config = fields('model', { type: v.nullish(v.string()) }, given);
  const type = config.type ?? guessType(config);
  const model = models.get(type)?.(given);
  if (!model) throw unsupported(`the model "${type}"`, `Use one of ${[...models.keys()].join(', ')}.`);
  return { ...model, type, encode: cached(model.encode) };
}
