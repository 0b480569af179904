/** GGML's number formats. Each stores a row as blocks of a fixed size, and a block can be decoded alone. */
import { type BlockFormat, half, int32, type PackedName, packedFormats, signed } from '../packed/formats';

export interface StoredFormat extends BlockFormat {
  /** The format in which it stays quantised. */
  packedAs?: PackedName;
  /** Rewrites a block in that format, unless it is the same. Scales are rounded to float16. */
  repack?(from: Uint8Array, at: number, into: Uint8Array, to: number): void;
}

const word = new Int32Array(1);
const wordAsFloat = new Float32Array(word.buffer);
function float(bits: number): number {
  word[0] = bits;
  return wordAsFloat[0];
}

const single = (bytes: number, read: (from: Uint8Array, at: number) => number): StoredFormat => ({
  values: 1,
  bytes,
  decode(from, at, into, to) {
    into[to] = read(from, at);
  },
});

/** Value i of 256 that have two bits each: a run of 32 bytes holds 128 values, 32 in each pair of bits. */
const twoBits = (from: Uint8Array, at: number, i: number) =>
  (from[at + 32 * (i >> 7) + (i & 31)] >> (2 * ((i >> 5) & 3))) & 3;

/** Value i of 256 that have one bit each, in 32 bytes. */
const oneBit = (from: Uint8Array, at: number, i: number) => (from[at + (i & 31)] >> (i >> 5)) & 1;

/** Reads the codes of the group that starts at value `first` of a block. */
type GroupReader = (
  from: Uint8Array,
  at: number,
  first: number,
  codes: Uint8Array,
) => { scale: number; offset: number };

/** A K type: 256 values in groups, each of which is one block of `packedAs`. */
function inGroups(bytes: number, packedAs: PackedName, read: GroupReader): StoredFormat {
  const group = packedFormats[packedAs];
  const [codes, centre] = [new Uint8Array(group.values), group.hasOffset ? 0 : 1 << (group.bits - 1)];
  return {
    values: 256,
    bytes,
    packedAs,
    decode(from, at, into, to) {
      for (let first = 0; first < 256; first += codes.length) {
        const { scale, offset } = read(from, at, first, codes);
        for (let i = 0; i < codes.length; i++) into[to + first + i] = scale * (codes[i] - centre) + offset;
      }
    },
    repack(from, at, into, to) {
      for (let first = 0, place = to; first < 256; first += codes.length, place += group.bytes) {
        const { scale, offset } = read(from, at, first, codes);
        group.encode(codes, scale, offset, into, place);
      }
    },
  };
}

/** Q4_K and Q5_K: eight groups of 32, whose scales and minima have six bits each. */
function groupsOf32(bits: 4 | 5): StoredFormat {
  const lows = bits === 5 ? 48 : 16;
  return inGroups(lows + 128, `Q${bits}_1`, (from, at, first, codes) => {
    const group = first >> 5;
    const packed = at + 4 + (group & 3);
    const [a, b, rest] = [from[packed], from[packed + 4], from[packed + 8]];
    for (let i = 0; i < 32; i++) {
      const low = (from[at + lows + 32 * (group >> 1) + i] >> (4 * (group & 1))) & 15;
      codes[i] = bits === 5 ? low | (oneBit(from, at + 16, first + i) << 4) : low;
    }
    return {
      scale: half(from, at) * (group < 4 ? a & 63 : (rest & 15) | ((a >> 6) << 4)),
      offset: -half(from, at + 2) * (group < 4 ? b & 63 : (rest >> 4) | ((b >> 6) << 4)),
    };
  });
}

const shared = ['Q8_0', 'Q4_0', 'Q4_1', 'Q5_0', 'Q5_1'] as const;

/** By GGML's names. Q2_K, Q3_K and Q6_K have sixteen groups of 16. */
export const blockFormats: Readonly<Record<string, StoredFormat>> = {
  F32: single(4, (from, at) => float(int32(from, at))),
  F16: single(2, half),
  BF16: single(2, (from, at) => float((from[at] << 16) | (from[at + 1] << 24))),
  ...Object.fromEntries(shared.map((name) => [name, { ...packedFormats[name], packedAs: name }])),
  Q2_K: inGroups(84, 'Q4_16', (from, at, first, codes) => {
    for (let i = 0; i < 16; i++) codes[i] = twoBits(from, at + 16, first + i);
    const both = from[at + (first >> 4)];
    return { scale: half(from, at + 80) * (both & 15), offset: -half(from, at + 82) * (both >> 4) };
  }),
  Q3_K: inGroups(110, 'Q4_16', (from, at, first, codes) => {
    for (let i = 0; i < 16; i++) codes[i] = twoBits(from, at + 32, first + i) | (oneBit(from, at, first + i) << 2);
    const group = first >> 4;
    const low = (from[at + 96 + (group & 7)] >> (4 * (group >> 3))) & 15;
    const high = (from[at + 104 + (group & 3)] >> (2 * (group >> 2))) & 3;
    const scale = half(from, at + 108) * ((low | (high << 4)) - 32);
    return { scale, offset: -4 * scale };
  }),
  Q4_K: groupsOf32(4),
  Q5_K: groupsOf32(5),
  Q6_K: inGroups(210, 'Q6_16', (from, at, first, codes) => {
    for (let i = first; i < first + 16; i++) {
      const low = (from[at + 64 * (i >> 7) + (i & 63)] >> (4 * ((i >> 6) & 1))) & 15;
      codes[i - first] = low | (twoBits(from, at + 128, i) << 4);
    }
    return { scale: half(from, at + 208) * signed(from[at + 192 + (first >> 4)]), offset: -0 };
  }),
};
