/**
 * The `decoder` of a tokenizer.json, reduced to the bytes of each token. Text is then those bytes in a row, which is
 * what lets a stream decode at a constant cost per token.
 */

import { integer } from '../options';
import * as v from '../valibot';
import { readBytes, utf8 } from './byte-alphabet';
import { metaspaceOf } from './pre-tokenizers';
import { fields, patternOf, sequence, typeOf, unsupported } from './schema';

/** How tokens turn back into text. */
export interface Decoder {
  /** The bytes of a token. The `first` of a text may lack a joining space; an `added` one is never in byte spelling. */
  bytes(token: string, where: { first: boolean; added: boolean }): Uint8Array;
  /** Up to `count` of `character` are dropped from the start of the text. */
  leading: { character: string; count: number };
}

type Edit = (token: string, first: boolean) => string;

function stripOf(path: string, given: unknown) {
  return fields(path, { content: v.string(), start: integer(0), stop: integer(0) }, given);
}

function editOf(type: string, path: string, given: unknown): Edit {
  switch (type) {
    case 'Replace': {
      const pattern = patternOf(path, given);
      const { content } = fields(path, { content: v.string() }, given);
      return (token) => token.replace(pattern, () => content);
    }
    case 'Metaspace': {
      const { mark, prepend } = metaspaceOf(path, given);
      return (token, first) => {
        const text = token.replaceAll(mark, ' ');
        return first && prepend !== 'never' ? text.replace(/^ /, '') : text;
      };
    }
    case 'WordPiece': {
      const entries = { prefix: v.nullish(v.string(), '##'), cleanup: v.nullish(v.boolean(), true) };
      const { prefix, cleanup } = fields(path, entries, given);
      return (token, first) => {
        if (first) return token;
        if (token.startsWith(prefix)) return token.slice(prefix.length);
        return cleanup && /^(?:[.?!,]|n't|'(?:m|s|ve|re))/.test(token) ? token : ` ${token}`;
      };
    }
    case 'Strip': {
      const { content, start, stop } = stripOf(path, given);
      return (token) => {
        let text = token;
        for (let i = 0; i < start && text.startsWith(content); i++) text = text.slice(content.length);
        for (let i = 0; i < stop && text.endsWith(content); i++) text = text.slice(0, text.length - content.length);
        return text;
      };
    }
    default:
      throw unsupported(
        `the decoder "${type}"`,
        'Use ByteLevel, WordPiece, Metaspace, Replace, ByteFallback, Fuse or Strip.',
      );
  }
}

function stagesOf(path: string, given: unknown): { type: string; path: string; config: unknown }[] {
  const type = typeOf(path, given);
  return type === 'Sequence' ? sequence(path, 'decoders', given, stagesOf) : [{ type, path, config: given }];
}

/** Builds the decoder. Without one, the format puts a space between tokens. */
export function createDecoder(given: unknown): Decoder {
  const edits: Edit[] = given == null ? [(token, first) => (first ? token : ` ${token}`)] : [];
  let leading = { character: '', count: 0 };
  let byteLevel = false;
  let byteFallback = false;
  let joined = false;
  for (const { type, path, config } of given == null ? [] : stagesOf('decoder', given)) {
    if (type === 'Fuse' || (type === 'ByteLevel' && !joined)) {
      byteLevel ||= type === 'ByteLevel';
      joined = true;
    } else if (type === 'ByteFallback' && !joined) {
      byteFallback = true;
    } else if (!joined) {
      edits.push(editOf(type, path, config));
    } else {
      const strip = type === 'Strip' && leading.count === 0 ? stripOf(path, config) : undefined;
      if (strip?.stop !== 0) {
        throw unsupported(
          `the decoder "${type}" after tokens are joined (${path})`,
          'Only one Strip, with a stop of 0, may follow Fuse or ByteLevel.',
        );
      }
      leading = { character: strip.content, count: strip.start };
    }
  }
  return {
    leading,
    bytes(token, { first, added }) {
      if (byteFallback && /^<0x[\dA-Fa-f]{2}>$/.test(token)) return Uint8Array.of(Number(token.slice(1, 5)));
      const text = edits.reduce((edited, edit) => edit(edited, first), token);
      return byteLevel && !added ? readBytes(text) : utf8(text);
    },
  };
}
