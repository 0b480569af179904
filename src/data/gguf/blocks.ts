/** GGML's number formats. Each stores a row as blocks of a fixed size, and a block can be decoded alone. */
import { halfTable } from '../storage/floats';

export interface BlockFormat {
  /** The values in one block, and the bytes that they take. */
  values: number;
  bytes: number;
  /** Writes the values of the block that starts at `from[at]`, from `into[to]` on. */
  decode(from: Uint8Array, at: number, into: Float32Array, to: number): void;
}

const half = (from: Uint8Array, at: number) => halfTable()[from[at] | (from[at + 1] << 8)];
const signed = (byte: number) => (byte << 24) >> 24;

const word = new Int32Array(1);
const wordAsFloat = new Float32Array(word.buffer);
function float(bits: number): number {
  word[0] = bits;
  return wordAsFloat[0];
}

const single = (bytes: number, read: (from: Uint8Array, at: number) => number): BlockFormat => ({
  values: 1,
  bytes,
  decode(from, at, into, to) {
    into[to] = read(from, at);
  },
});

/** A scale, perhaps an offset, perhaps each value's fifth bit, then nibbles: the low ones are the first 16 values. */
function nibbles(bits: 4 | 5, hasOffset: boolean): BlockFormat {
  const fifths = hasOffset ? 4 : 2;
  const lows = fifths + (bits === 5 ? 4 : 0);
  const centre = hasOffset ? 0 : 1 << (bits - 1);
  return {
    values: 32,
    bytes: lows + 16,
    decode(from, at, into, to) {
      const scale = half(from, at);
      const offset = hasOffset ? half(from, at + 2) : 0;
      const high = bits === 5 ? int32(from, at + fifths) : 0;
      for (let i = 0; i < 16; i++) {
        const pair = from[at + lows + i];
        into[to + i] = scale * (((pair & 15) | (((high >> i) & 1) << 4)) - centre) + offset;
        into[to + i + 16] = scale * (((pair >> 4) | (((high >> (i + 16)) & 1) << 4)) - centre) + offset;
      }
    },
  };
}

function int32(from: Uint8Array, at: number): number {
  return from[at] | (from[at + 1] << 8) | (from[at + 2] << 16) | (from[at + 3] << 24);
}

/** Value i of 256 that have two bits each: a run of 32 bytes holds 128 values, 32 in each pair of bits. */
const twoBits = (from: Uint8Array, at: number, i: number) =>
  (from[at + 32 * (i >> 7) + (i & 31)] >> (2 * ((i >> 5) & 3))) & 3;

/** Value i of 256 that have one bit each, in 32 bytes. */
const oneBit = (from: Uint8Array, at: number, i: number) => (from[at + (i & 31)] >> (i >> 5)) & 1;

/** Q4_K and Q5_K: eight groups of 32, whose scales and minima have six bits each. */
function groupsOf32(bits: 4 | 5): BlockFormat {
  const lows = bits === 5 ? 48 : 16;
  return {
    values: 256,
    bytes: lows + 128,
    decode(from, at, into, to) {
      for (let group = 0; group < 8; group++) {
        const packed = at + 4 + (group & 3);
        const [a, b, rest] = [from[packed], from[packed + 4], from[packed + 8]];
        const scale = half(from, at) * (group < 4 ? a & 63 : (rest & 15) | ((a >> 6) << 4));
        const minimum = half(from, at + 2) * (group < 4 ? b & 63 : (rest >> 4) | ((b >> 6) << 4));
        for (let i = 32 * group; i < 32 * group + 32; i++) {
          const low = (from[at + lows + 32 * (group >> 1) + (i & 31)] >> (4 * (group & 1))) & 15;
          into[to + i] = scale * (bits === 5 ? low | (oneBit(from, at + 16, i) << 4) : low) - minimum;
        }
      }
    },
  };
}

/** By GGML's names. Q2_K, Q3_K and Q6_K have sixteen groups of 16. */
export const blockFormats: Readonly<Record<string, BlockFormat>> = {
  F32: single(4, (from, at) => float(int32(from, at))),
  F16: single(2, half),
  BF16: single(2, (from, at) => float((from[at] << 16) | (from[at + 1] << 24))),
  Q8_0: {
    values: 32,
    bytes: 34,
    decode(from, at, into, to) {
      const scale = half(from, at);
      for (let i = 0; i < 32; i++) into[to + i] = scale * signed(from[at + 2 + i]);
    },
  },
  Q4_0: nibbles(4, false),
  Q4_1: nibbles(4, true),
  Q5_0: nibbles(5, false),
  Q5_1: nibbles(5, true),
  Q2_K: {
    values: 256,
    bytes: 84,
    decode(from, at, into, to) {
      for (let group = 0; group < 16; group++) {
        const scale = half(from, at + 80) * (from[at + group] & 15);
        const minimum = half(from, at + 82) * (from[at + group] >> 4);
        for (let i = 16 * group; i < 16 * group + 16; i++) into[to + i] = scale * twoBits(from, at + 16, i) - minimum;
      }
    },
  },
  Q3_K: {
    values: 256,
    bytes: 110,
    decode(from, at, into, to) {
      for (let group = 0; group < 16; group++) {
        const low = (from[at + 96 + (group & 7)] >> (4 * (group >> 3))) & 15;
        const high = (from[at + 104 + (group & 3)] >> (2 * (group >> 2))) & 3;
        const scale = half(from, at + 108) * ((low | (high << 4)) - 32);
        for (let i = 16 * group; i < 16 * group + 16; i++)
          into[to + i] = scale * ((twoBits(from, at + 32, i) | (oneBit(from, at, i) << 2)) - 4);
      }
    },
  },
  Q4_K: groupsOf32(4),
  Q5_K: groupsOf32(5),
  Q6_K: {
    values: 256,
    bytes: 210,
    decode(from, at, into, to) {
      for (let group = 0; group < 16; group++) {
        const scale = half(from, at + 208) * signed(from[at + 192 + group]);
        for (let i = 16 * group; i < 16 * group + 16; i++) {
          const low = (from[at + 64 * (i >> 7) + (i & 63)] >> (4 * ((i >> 6) & 1))) & 15;
          into[to + i] = scale * ((low | (twoBits(from, at + 128, i) << 4)) - 32);
        }
      }
    },
  },
};

/** Decodes whole blocks into the start of `into`. */
export function decodeBlocks({ values, bytes, decode }: BlockFormat, from: Uint8Array, into: Float32Array): void {
  for (let at = 0, to = 0; at < from.length; at += bytes, to += values) decode(from, at, into, to);
}
