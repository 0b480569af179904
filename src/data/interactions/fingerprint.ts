import { mix32 } from '../random';
import type { Log } from './builder';

/** A 64-bit hash of ids, order and times, in hexadecimal. It detects mistakes and is not cryptographic. */
export function fingerprint(log: Log): string {
  let low = 0x243f6a88;
  let high = 0x13198a2e;
  const add = (word: number) => {
    low = mix32(low ^ word);
    high = mix32(high + low + word);
  };
  for (const { ids } of [log.users, log.items]) {
    add(ids.length);
    for (const id of ids) {
      add(id.length);
      for (let i = 0; i < id.length; i++) add(id.charCodeAt(i));
    }
  }
  log.offsets.forEach(add);
  log.itemIndices.forEach(add);
  if (log.times) new Int32Array(log.times.buffer, log.times.byteOffset, 2 * log.times.length).forEach(add);
  return [high, low].map((word) => word.toString(16).padStart(8, '0')).join('');
}
