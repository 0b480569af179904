/** Writes GGUF files without the library's code. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { temporaryFolder } from '../api/support';

const bytesOf = (array) => Buffer.from(array.buffer, array.byteOffset, array.byteLength);
const uint32 = (value) => bytesOf(Uint32Array.of(value));
const uint64 = (value) => bytesOf(BigUint64Array.of(BigInt(value)));
const text = (value) => Buffer.concat([uint64(Buffer.byteLength(value)), Buffer.from(value)]);
const padded = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 31)]);

function typed(value) {
  const items = [value].flat();
  const kind = typeof items[0];
  const [type, body] =
    kind === 'string' || items.length === 0
      ? [8, Buffer.concat(items.map(text))]
      : kind === 'boolean'
        ? [7, Buffer.from(items.map(Number))]
        : items.every(Number.isInteger)
          ? [5, bytesOf(Int32Array.from(items))]
          : [6, bytesOf(Float32Array.from(items))];
  return Array.isArray(value) ? [uint32(9), uint32(type), uint64(items.length), body] : [uint32(type), body];
}

/** @param tensors By name, or as entries: `{ shape, values }`, with the `type` of those that are not float32. */
export function ggufBytes(keys, tensors = {}) {
  const given = Object.entries(keys).filter(([, value]) => value !== undefined);
  const entries = Array.isArray(tensors) ? tensors : Object.entries(tensors);
  const header = [Buffer.from('GGUF'), uint32(3), uint64(entries.length), uint64(given.length)];
  for (const [key, value] of given) header.push(text(key), ...typed(value));
  let end = 0;
  const bodies = entries.map(([name, { shape, values, type = 0, offset = end }]) => {
    header.push(text(name), uint32(shape.length), ...shape.toReversed().map(uint64), uint32(type), uint64(offset));
    const body = padded(bytesOf(values));
    end += body.length;
    return body;
  });
  return Buffer.concat([padded(Buffer.concat(header)), ...bodies]);
}

export function writeBytes(bytes, name = 'model.gguf', folder = temporaryFolder()) {
  writeFileSync(join(folder, name), bytes);
  return join(folder, name);
}

export const writeGguf = (keys, tensors?) => writeBytes(ggufBytes(keys, tensors));

export const prefixed = (prefix, keys) =>
  Object.fromEntries(Object.entries(keys).map(([key, value]) => [`${prefix}.${key}`, value]));

/** A BPE tokenizer.json as GGUF keys. SentencePiece's scores fall as its ids rise. */
export function vocabularyKeys({ model, added_tokens: added }, own) {
  const [tokens, token_type] = [[], []];
  for (const [token, id] of Object.entries(model.vocab))
    [tokens[id], token_type[id]] = [token, /^<0x..>$/.test(token) ? 6 : 1];
  for (const { id, content, special } of added)
    [tokens[id], token_type[id]] = special ? [content, 3] : [content.replaceAll('▁', ' '), 4];
  const rule =
    own.model === 'llama'
      ? { scores: tokens.map((_, id) => -id) }
      : { merges: model.merges.map((merge) => [merge].flat().join(' ')) };
  return prefixed('tokenizer.ggml', { tokens, token_type, ...rule, ...own });
}
