import { Hash } from '../hash';
import type { Log } from './builder';

/** A hash of ids, order and times. */
export function fingerprint(log: Log): string {
  const hash = new Hash();
  for (const { ids } of [log.users, log.items]) {
    hash.words([ids.length]);
    for (const id of ids) hash.text(id);
  }
  hash.words(log.offsets).words(log.itemIndices);
  if (log.times) hash.floats(log.times);
  return hash.hex();
}
