/** Half-precision numbers, which Node 20 has no array for. */
function halfToFloat(bits: number): number {
  const [exponent, fraction] = [(bits >> 10) & 31, (bits & 1023) / 1024];
  const size =
    exponent === 0
      ? fraction * 2 ** -14
      : exponent < 31
        ? (1 + fraction) * 2 ** (exponent - 15)
        : fraction
          ? NaN
          : Infinity;
  return bits >> 15 ? -size : size;
}

let halves: Float32Array | undefined;

/** The value of every pattern of 16 bits. */
export function halfTable(): Float32Array {
  halves ??= Float32Array.from({ length: 65536 }, (_, bits) => halfToFloat(bits));
  return halves;
}

/** The bits of the nearest half-precision number. */
export function toHalf(value: number): number {
  const [sign, size] = [value < 0 ? 0x8000 : 0, Math.abs(value)];
  if (!(size < 65520)) return sign | (Number.isNaN(size) ? 0x7e00 : 0x7c00);
  // The smallest step is 2^-24, and each binade past the 1,024th step doubles it.
  const binade = size < 2 ** -14 ? 0 : 31 - Math.clz32(size * 2 ** 14);
  return sign | ((binade << 10) + Math.round((size * 2 ** 24) / (1 << binade)));
}
