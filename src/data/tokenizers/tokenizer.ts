import { describe, flag, parseOptions } from '../options';
import * as v from '../valibot';
import { type AddedTokenFinder, createFinder } from './added-tokens';
import {
  byteFiles,
  characterFiles,
  type NewTokenizerOptions,
  type TokenizerFiles,
  type TrainTokenizerOptions,
  trainedFiles,
} from './builders';
import { type ChatMessage, ChatTemplate } from './chat-template';
import { createDecoder, type Decoder } from './decoder';
import { createModel, type Model } from './model';
import { createNormalizer } from './normalizers';
import { type Piece, whole } from './piece';
import { createPreTokenizer, type PreTokenizer } from './pre-tokenizers';
import { fields } from './schema';
import { joinPair } from './template';
import { createVocabulary, type SpecialTokens, type Vocabulary } from './vocabulary';

export type { NewTokenizerOptions, SpecialTokens, TokenizerFiles, TrainTokenizerOptions };

/** Options of `encode` and `encodeWithOffsets`. */
export interface EncodeOptions {
  /** Add the template's tokens around the text, such as BERT's cls and sep or Llama's bos. Default true. */
  special?: boolean;
}

/** Options of `decode`. */
export interface DecodeOptions {
  /** Keep special tokens in the text. Default false. */
  special?: boolean;
}

/** Tokens, and for each one its start and end in the text, in the units of `String.prototype.slice`. */
export interface Encoding {
  ids: number[];
  offsets: [number, number][];
}

/** Decodes tokens as they are generated. */
export interface StreamDecoder {
  /** The text that this token adds: empty for a special token, and while a character is incomplete. */
  push(id: number): string;
  /** Call after the last token. Gives U+FFFD if the tokens stopped inside a character, and otherwise nothing. */
  flush(): string;
}

const encodeEntries = { special: v.optional(flag(), true) };
const decodeEntries = { special: v.optional(flag(), false) };

/** Turns text into token ids and back, as a Hugging Face tokenizer.json describes. */
export class Tokenizer {
  /** One more than the largest id: the number of rows that an embedding table needs. */
  readonly size: number;
  /** The ids of the tokens that have a role. */
  readonly special: Readonly<SpecialTokens>;

  /** Kept as text, which is compact and out of reach of later changes to the caller's objects. */
  private readonly files: string;
  private readonly model: Model;
  private readonly vocabulary: Vocabulary;
  private readonly addedIds: Set<number>;
  private readonly findInOriginal: AddedTokenFinder;
  private readonly findInNormalized: AddedTokenFinder;
  private readonly normalize: (piece: Piece) => Piece;
  private readonly preTokenize: PreTokenizer;
  private readonly decoder: Decoder;
  private readonly chatTemplate: ChatTemplate;
  private readonly bytesById = new Map<number, Uint8Array>();

  private constructor(files: { tokenizer: unknown; config: unknown }) {
    const json = fields('', {}, files.tokenizer);
    this.model = createModel(json.model);
    this.normalize = createNormalizer(json.normalizer);
    this.preTokenize = createPreTokenizer(json.pre_tokenizer);
    this.decoder = createDecoder(json.decoder);
    this.vocabulary = createVocabulary(this.model, json, files.config);
    const { added, tokens, special } = this.vocabulary;
    this.addedIds = new Set(added.map((token) => token.id));
    this.findInOriginal = createFinder(added.filter((token) => !token.normalized));
    this.findInNormalized = createFinder(
      added.filter((token) => token.normalized),
      (content) => this.normalize(whole(content)).text,
    );
    this.chatTemplate = new ChatTemplate(files.config);
    this.size = tokens.length;
    this.special = Object.freeze(special);
    this.files = JSON.stringify(files);
  }

  /**
   * Builds a tokenizer from the parsed contents of tokenizer.json and, if there is one, tokenizer_config.json.
   * @throws If a field is damaged or a stage is not supported. The message names it.
   */
  static fromJSON(tokenizerJson: unknown, tokenizerConfig?: unknown): Tokenizer {
    return new Tokenizer({ tokenizer: tokenizerJson, config: tokenizerConfig ?? {} });
  }

  /** A tokenizer whose ids 0 … 255 are the bytes of UTF-8. It encodes any text. */
  static bytes(options: NewTokenizerOptions = {}): Tokenizer {
    return new Tokenizer(byteFiles(options));
  }

  /** A tokenizer with one token for each distinct character of `text`. Encoding any other character throws. */
  static characters(text: string | Iterable<string>, options: NewTokenizerOptions = {}): Tokenizer {
    return new Tokenizer(characterFiles(text, options));
  }

  /** Learns a byte-level BPE tokenizer, which encodes any text. The same text always gives the same tokenizer. */
  static train(text: string | Iterable<string>, options: TrainTokenizerOptions): Tokenizer {
    return new Tokenizer(trainedFiles(text, options));
  }

  /** Whether `id` is a control token, which `decode` leaves out by default. */
  isSpecial(id: number): boolean {
    return this.vocabulary.specialIds.has(id);
  }

  /** The token ids of `text`, never truncated or padded. A special token written in the text becomes that token. */
  encode(text: string, options: EncodeOptions = {}): number[] {
    const ids: number[] = [];
    this.scan('Tokenizer.encode', text, options, (id) => ids.push(id));
    return ids;
  }

  /** @internal `encode`, with the end of the text left out as far as it takes to fit. The template's tokens stay. */
  encodeUpTo(text: string, maxLength: number): number[] {
    const { before, after } = this.vocabulary.template;
    const room = Math.max(0, maxLength - before.length - after.length);
    return [...before, ...this.encode(text, { special: false }).slice(0, room), ...after];
  }

  /** @internal The same for two texts that are read together, with the segment of each token. */
  encodePair(texts: readonly string[], maxLength: number): { ids: number[]; segments: number[] } {
    const { pair } = this.vocabulary.template;
    if (!pair)
      throw new Error("This tokenizer cannot join two texts. Use one made with special: 'masked', or a BERT's.");
    return joinPair(
      pair,
      texts.map((text) => this.encode(text, { special: false })),
      maxLength,
    );
  }

  /**
   * The ids of a conversation as the model's own template writes it, up to where the reply begins.
   * @param variables What else the template reads, such as `tools`, or `add_generation_prompt: false` for training.
   */
  encodeChat(messages: readonly ChatMessage[], variables: Record<string, unknown> = {}): number[] {
    return this.encode(this.chatTemplate.render(messages, variables), { special: false });
  }

  /**
   * Like `encode`, with the range of the original text behind each token. Tokens that share a character each cover
   * all of it. Tokens that come from no text, such as the template's, have an empty range.
   */
  encodeWithOffsets(text: string, options: EncodeOptions = {}): Encoding {
    const ids: number[] = [];
    const offsets: [number, number][] = [];
    this.scan('Tokenizer.encodeWithOffsets', text, options, (id, piece, from, to) => {
      ids.push(id);
      offsets.push(piece.source(from, to));
    });
    return { ids, offsets };
  }

  /**
   * The text of `ids`. Bytes that are not UTF-8 become U+FFFD.
   * @throws If an id is not below `size`.
   */
  decode(ids: Iterable<number>, options: DecodeOptions = {}): string {
    const stream = this.stream(parseOptions('Tokenizer.decode', decodeEntries, options).special);
    return Array.from(ids, stream.push).join('') + stream.flush();
  }

  /** The UTF-8 bytes that a token adds in the middle of a text, with its leading space. They may end mid-character. */
  tokenBytes(id: number): Uint8Array {
    return this.bytesOf(id, false).slice();
  }

  /** A decoder for the tokens that follow `promptIds`: its pieces join into the text that they add to the prompt. */
  streamDecoder(promptIds: Iterable<number> = []): StreamDecoder {
    const stream = this.stream(false);
    for (const id of promptIds) stream.push(id);
    return stream;
  }

  /** The contents of tokenizer.json and tokenizer_config.json, from which `fromJSON` builds the same tokenizer. */
  toJSON(): TokenizerFiles {
    return JSON.parse(this.files);
  }

  /** Reports each token of `text` in order, with the piece it was cut from and its range in that piece. */
  private scan(
    where: string,
    text: string,
    options: EncodeOptions,
    emit: (id: number, piece: Piece, from: number, to: number) => void,
  ): void {
    if (typeof text !== 'string') throw new Error(`${where}: the text must be a string, but got ${describe(text)}.`);
    const { special } = parseOptions(where, encodeEntries, options);
    const { before, after } = this.vocabulary.template;
    const original = whole(text);
    const emitWord = (word: Piece) => {
      for (const { id, from, to } of this.model.encode(word.text)) emit(id, word, from, to);
    };
    if (special) for (const id of before) emit(id, original, 0, 0);
    this.findInOriginal(original, emit, (section) =>
      this.findInNormalized(this.normalize(section), emit, (piece) => this.preTokenize(piece, emitWord)),
    );
    if (special) for (const id of after) emit(id, original, text.length, text.length);
  }

  private bytesOf(id: number, first: boolean): Uint8Array {
    const known = first ? undefined : this.bytesById.get(id);
    if (known) return known;
    if (!Number.isInteger(id) || id < 0 || id >= this.size) {
      throw new Error(
        `Tokenizer: ${describe(id)} is not a token id, as ids run from 0 to ${this.size - 1}. ` +
          'Use the tokenizer that the model was trained with.',
      );
    }
    const bytes = this.decoder.bytes(this.vocabulary.tokens[id] ?? '', { first, added: this.addedIds.has(id) });
    if (!first) this.bytesById.set(id, bytes);
    return bytes;
  }

  private stream(keepSpecial: boolean): StreamDecoder {
    // By default a TextDecoder swallows a leading U+FEFF, which here is text like any other.
    const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });
    const { character } = this.decoder.leading;
    let droppable = this.decoder.leading.count;
    let first = true;
    return {
      push: (id) => {
        if (!keepSpecial && this.isSpecial(id)) return '';
        let text = utf8.decode(this.bytesOf(id, first), { stream: true });
        first = false;
        for (; droppable > 0 && text.startsWith(character); droppable--) text = text.slice(character.length);
        if (text !== '') droppable = 0;
        return text;
      },
      flush: () => utf8.decode(),
    };
  }
}
