/**
 * The parts of `@huggingface/tokenizers` in use: its subword models and its translation of Oniguruma patterns.
 * The stages around them are in this folder, because the library's own work on bare strings and so lose the offsets.
 */
// @ts-expect-error The package has a CommonJS build, but declares its types for ES modules only.
import * as untyped from '@huggingface/tokenizers';

interface Library {
  BPE: new (config: object) => { bpe(word: string): string[] };
  Unigram: new (config: object) => { tokenize(word: string): string[] };
  WordPiece: new (config: object) => { encode(words: string[]): string[] };
  SplitPreTokenizer: new (config: object) => { pattern: RegExp };
}

/** The library, under the narrow types above. */
export const library = untyped as unknown as Library;
