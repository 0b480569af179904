/** Reads an interaction log as the flags describe it. */
import type { Interactions } from '../data/interactions/interactions';
import { loadInteractions } from '../data/interactions/load';
import { syntheticInteractions } from '../data/interactions/synthetic';
import { type DataFlags, flagName, pick } from './flags';
import { note, warn } from './output';
import { readerKeys } from './record';

/** Without a file, the synthetic log. */
export async function readLog(file: string | undefined, flags: DataFlags): Promise<Interactions> {
  const options = pick(flags, [...readerKeys, 'titles']);
  const unused = Object.entries(options).find(([, value]) => value !== false);
  if (file === undefined && unused) throw new Error(`${flagName(unused[0])} describes a file, but none was given.`);
  const data = file === undefined ? syntheticInteractions() : await loadInteractions(file, options);
  return flags.kCore === undefined ? data : data.kCore(flags.kCore);
}

/** Says what the reader left out or doubts. */
export function noteReading({ warnings, dropped }: Interactions): void {
  warnings.forEach(warn);
  const counts = Object.entries(dropped).map(([reason, rows]) => `${rows} (${reason})`);
  if (counts.length > 0) note(`Dropped rows: ${counts.join(', ')}`);
}

export const sizeOf = ({ users, items, size }: Interactions) => ({
  users: users.size,
  items: items.size,
  interactions: size,
});

export const describeSize = ({ users, items, size }: Interactions) =>
  `${users.size} users, ${items.size} items, ${size} interactions`;
