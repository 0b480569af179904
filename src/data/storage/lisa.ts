/** Codes packed at the fewest whole bits that tell `codewords` apart, lowest bit first. */

const bitsFor = (codewords: number) => 32 - Math.clz32(codewords - 1);

export const packedBytes = (count: number, codewords: number) => Math.ceil((count * bitsFor(codewords)) / 8);

export function packCodes(codes: Int32Array, codewords: number): Uint8Array {
  const bits = bitsFor(codewords);
  const bytes = new Uint8Array(packedBytes(codes.length, codewords));
  let [pending, held, at] = [0, 0, 0];
  for (const code of codes) {
    pending |= code << held;
    for (held += bits; held >= 8; held -= 8, pending >>>= 8) bytes[at++] = pending;
  }
  if (held > 0) bytes[at] = pending;
  return bytes;
}

export function unpackCodes(bytes: Uint8Array, count: number, codewords: number): Int32Array {
  const bits = bitsFor(codewords);
  const codes = new Int32Array(count);
  let [pending, held, at] = [0, 0, 0];
  for (let i = 0; i < count; i++) {
    for (; held < bits; held += 8) pending |= bytes[at++] << held;
    codes[i] = pending & ((1 << bits) - 1);
    pending >>>= bits;
    held -= bits;
  }
  return codes;
}
