import { mix32, randomBits } from '../../src/data/random';

/** The dropout factor of one element, in whole numbers rather than the kernels' floats. */
export function dropoutFactor({ rate, seed }, row, column) {
  const draw = (bits) => [bits & 2047, (bits >>> 11) & 2047, mix32(bits) & 2047];
  const [a, b] = [draw(randomBits(seed, row)), draw(randomBits(~seed, column))];
  const threshold = Math.round(rate * 2048);
  return (a[0] * b[0] + a[1] * b[1] + a[2] + b[2]) % 2048 < threshold ? 0 : 2048 / (2048 - threshold);
}
