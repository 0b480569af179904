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
