/**
 * A user's state as bytes, little-endian: a tag with the format's version, the model's fingerprint, the number of
 * events as a float64, then float32 values.
 */
import { describe } from '../../../data/options';

export interface UserState {
  events: number;
  /** The output for the last event, then each layer's histograms. */
  values: Float32Array;
}

const tag = 0x3153494c; // "LIS1"
const headerBytes = 20;

export function encodeState({ events, values }: UserState, fingerprint: string): Uint8Array {
  const view = new DataView(new ArrayBuffer(headerBytes + values.byteLength));
  view.setUint32(0, tag, true);
  view.setBigUint64(4, BigInt(`0x${fingerprint}`), true);
  view.setFloat64(12, events, true);
  for (let i = 0; i < values.length; i++) view.setFloat32(headerBytes + 4 * i, values[i], true);
  return new Uint8Array(view.buffer);
}

/** @param size How many values this model's states hold. */
export function decodeState(bytes: Uint8Array, fingerprint: string, size: number): UserState {
  if (!(bytes instanceof Uint8Array))
    throw new Error(`A user state is the Uint8Array that start or observe returned, but got ${describe(bytes)}.`);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
  const unusable = (problem: string) =>
    new Error(`This user state ${problem}. Rebuild it by observing the user's history from start().`);
  if (bytes.length < headerBytes || view.getUint32(0, true) !== tag) throw unusable('is not in a known format');
  if (view.getBigUint64(4, true) !== BigInt(`0x${fingerprint}`)) throw unusable('belongs to another model');
  if (bytes.length !== headerBytes + 4 * size)
    throw unusable(`has ${bytes.length} bytes instead of ${headerBytes + 4 * size}`);
  const events = view.getFloat64(12, true);
  const values = new Float32Array(size);
  for (let i = 0; i < size; i++) values[i] = view.getFloat32(headerBytes + 4 * i, true);
  if (!Number.isSafeInteger(events) || events < 0 || !values.every(Number.isFinite)) throw unusable('is damaged');
  return { events, values };
}
