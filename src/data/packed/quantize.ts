import { halfTable, toHalf } from '../storage/floats';
import * as v from '../valibot';
import { type Packed, type PackedName, packedBytes, packedFormats } from './formats';

/** The bits of a weight, or 'none' for float32. */
export type Quantization = 4 | 8 | 'none';

export const quantization = () => v.picklist([4, 8, 'none'], `4, 8 or 'none'`);

const stored = (value: number) => halfTable()[toHalf(value)];

/** Rounds each value to the nearest of levels that span its block. Undefined if a scale does not fit in float16. */
export function quantize(values: Float32Array, format: PackedName): Packed | undefined {
  const { bits, hasOffset, values: size, bytes: step, encode } = packedFormats[format];
  const [bytes, codes] = [new Uint8Array(packedBytes(format, values.length)), new Uint8Array(size)];
  const [top, centre] = [2 ** bits - 1, hasOffset ? 0 : 2 ** (bits - 1)];
  for (let first = 0, at = 0; first < values.length; first += size, at += step) {
    let [least, most] = [Infinity, -Infinity];
    for (let i = first; i < first + size; i++) {
      least = Math.min(least, values[i]);
      most = Math.max(most, values[i]);
    }
    const offset = hasOffset ? stored(least) : 0;
    const scale = stored(hasOffset ? (most - offset) / top : Math.max(most, -least) / (centre - 1));
    if (!Number.isFinite(scale + offset)) return undefined;
    const factor = scale === 0 ? 0 : 1 / scale;
    for (let i = 0; i < size; i++)
      codes[i] = Math.max(0, Math.min(top, (values[first + i] - offset) * factor + centre + 0.5));
    encode(codes, scale, offset, bytes, at);
  }
  return { format, bytes };
}
