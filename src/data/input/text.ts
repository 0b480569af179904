/** The text of an input, a piece at a time, in one form whichever system saved it. */
import { BLOCK_BYTES, type DecodeOptions, Decoder } from './decode';
import { EmptyTable } from './table';

/** A stage of reading. It is pushed its input in pieces, so that one reader serves a string and an endless stream. */
export interface Stage<Piece, Result> {
  push(piece: Piece): void;
  end(): Result;
}

/** V8 has no longer strings. */
const MAX_CHARACTERS = 2 ** 29 - 24;

/** Takes bytes or strings, and hands `next` their text without a byte-order mark and with `\n` as its only line end. */
export function textStage<T>(options: DecodeOptions, next: Stage<string, T>): Stage<string | Uint8Array, T> {
  const { source } = options;
  let held = '';
  let first = true;
  let blank = true;
  const emit = (piece: string) => {
    const text = first ? piece.replace(/^\ufeff+/, '') : held + piece;
    if (first && text.startsWith('version https://git-lfs')) {
      throw new Error(`${source} is a Git LFS pointer. Run "git lfs pull" to fetch the data.`);
    }
    first = false;
    // What follows decides whether a last \r is half a line end, and whether a last \x1a is DOS's end-of-file mark.
    held = text.endsWith('\r') || text.endsWith('\x1a') ? text.slice(-1) : '';
    const settled = text.slice(0, text.length - held.length).replace(/\r\n?/g, '\n');
    blank &&= !/\S/.test(settled);
    next.push(settled);
  };
  const decoder = new Decoder(options, emit);
  let decoding = false;
  return {
    push(input) {
      decoding = typeof input !== 'string';
      if (typeof input !== 'string') return decoder.push(input);
      for (let at = 0; at < input.length; at += BLOCK_BYTES) emit(input.slice(at, at + BLOCK_BYTES));
    },
    end() {
      if (decoding) decoder.end();
      if (blank) throw new EmptyTable(`${source} is empty.`);
      if (held === '\r') next.push('\n');
      return next.end();
    },
  };
}

/** Joins the pieces into one string. */
export function joinStage(source: string): Stage<string, string> {
  const pieces: string[] = [];
  let length = 0;
  return {
    push(piece) {
      length += piece.length;
      if (length > MAX_CHARACTERS) {
        throw new Error(`${source} is over the limit of 536 million characters. Split it into smaller files.`);
      }
      pieces.push(piece);
    },
    end: () => pieces.join(''),
  };
}
