/**
 * The forms in which quantised weights are held and saved. A row is cut into blocks, and a value is
 * scale · (code − centre) + offset, where a format has either an offset or a centre of 2^(bits − 1).
 *
 * A block is its scale and any offset as float16, then the codes. Codes of 8 bits are stored less their centre. Others
 * are a word with each code's bits past the fourth, if there are any, then nibbles: the low ones are the first half of
 * the block. The formats with 32 values are GGML's.
 */
import { halfTable, toHalf } from '../storage/floats';

export interface BlockFormat {
  /** The values in one block, and the bytes that they take. */
  values: number;
  bytes: number;
  /** Writes the values of the block that starts at `from[at]`, from `into[to]` on. */
  decode(from: Uint8Array, at: number, into: Float32Array, to: number): void;
}

export interface PackedFormat extends BlockFormat {
  bits: number;
  hasOffset: boolean;
  /** Writes a block from `into[at]` on. */
  encode(codes: Uint8Array, scale: number, offset: number, into: Uint8Array, at: number): void;
}

export const half = (from: Uint8Array, at: number) => halfTable()[from[at] | (from[at + 1] << 8)];
export const signed = (byte: number) => (byte << 24) >> 24;
export const int32 = (from: Uint8Array, at: number) =>
  from[at] | (from[at + 1] << 8) | (from[at + 2] << 16) | (from[at + 3] << 24);

function put(into: Uint8Array, at: number, value: number, bytes: number): void {
  for (let i = 0; i < bytes; i++) into[at + i] = value >> (8 * i);
}

function nibbles(bits: number, values: number, hasOffset: boolean): PackedFormat {
  const [extra, pairs, highs] = [bits - 4, values / 2, hasOffset ? 4 : 2];
  const [lows, mask, centre] = [highs + (extra ? 4 : 0), (1 << extra) - 1, hasOffset ? 0 : 1 << (bits - 1)];
  return {
    bits,
    values,
    hasOffset,
    bytes: lows + pairs,
    decode(from, at, into, to) {
      const scale = half(from, at);
      // Adding -0 changes no bit of any number.
      const offset = hasOffset ? half(from, at + 2) : -0;
      const high = extra ? int32(from, at + highs) : 0;
      for (let i = 0, j = pairs; i < pairs; i++, j++) {
        const pair = from[at + lows + i];
        into[to + i] = scale * (((pair & 15) | (((high >> (i * extra)) & mask) << 4)) - centre) + offset;
        into[to + j] = scale * (((pair >> 4) | (((high >> (j * extra)) & mask) << 4)) - centre) + offset;
      }
    },
    encode(codes, scale, offset, into, at) {
      put(into, at, toHalf(scale), 2);
      if (hasOffset) put(into, at + 2, toHalf(offset), 2);
      let high = 0;
      for (let i = 0, j = pairs; i < pairs; i++, j++) {
        into[at + lows + i] = (codes[i] & 15) | (codes[j] << 4);
        high |= ((codes[i] >> 4) << (i * extra)) | ((codes[j] >> 4) << (j * extra));
      }
      if (extra) put(into, at + highs, high, 4);
    },
  };
}

const bytes: PackedFormat = {
  bits: 8,
  values: 32,
  hasOffset: false,
  bytes: 34,
  decode(from, at, into, to) {
    const scale = half(from, at);
    for (let i = 0; i < 32; i++) into[to + i] = scale * signed(from[at + 2 + i]);
  },
  encode(codes, scale, _, into, at) {
    put(into, at, toHalf(scale), 2);
    for (let i = 0; i < 32; i++) into[at + 2 + i] = codes[i] - 128;
  },
};

export const packedFormats = {
  Q8_0: bytes,
  Q4_0: nibbles(4, 32, false),
  Q4_1: nibbles(4, 32, true),
  Q5_0: nibbles(5, 32, false),
  Q5_1: nibbles(5, 32, true),
  Q6_16: nibbles(6, 16, false),
  Q4_16: nibbles(4, 16, true),
};
export type PackedName = keyof typeof packedFormats;
export const isPackedName = (name: unknown): name is PackedName => Object.hasOwn(packedFormats, String(name));

/** A matrix's blocks, row by row. */
export interface Packed {
  format: PackedName;
  bytes: Uint8Array;
}

export const packedBytes = (format: PackedName, values: number) =>
  (values / packedFormats[format].values) * packedFormats[format].bytes;

/** Decodes whole blocks into the start of `into`. */
export function decodeBlocks({ values, bytes, decode }: BlockFormat, from: Uint8Array, into: Float32Array): void {
  for (let at = 0, to = 0; at < from.length; at += bytes, to += values) decode(from, at, into, to);
}

export function unpack({ format, bytes }: Packed): Float32Array {
  const values = new Float32Array((bytes.length / packedFormats[format].bytes) * packedFormats[format].values);
  decodeBlocks(packedFormats[format], bytes, values);
  return values;
}
