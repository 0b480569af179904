import { type Log, LogBuilder } from './builder';

/** Removes users and items with too few rows, again and again, because each removal can push others under the limit. */
export function kCore(log: Log, perUser: number, perItem: number): Log {
  const { users, items, offsets, itemIndices, times } = log;
  const userKept = new Uint8Array(users.size).fill(1);
  const itemCounts = new Int32Array(items.size);
  for (const item of itemIndices) itemCounts[item]++;

  for (let changed = true; changed; ) {
    changed = false;
    for (let user = 0; user < users.size; user++) {
      if (!userKept[user]) continue;
      const sequence = itemIndices.subarray(offsets[user], offsets[user + 1]);
      let count = 0;
      for (const item of sequence) if (itemCounts[item] >= perItem) count++;
      if (count >= perUser) continue;
      userKept[user] = 0;
      for (const item of sequence) itemCounts[item]--;
      changed = true;
    }
  }
  if (!userKept.includes(1)) {
    throw new Error(
      `kCore: none of the ${itemIndices.length} interactions is left when each user needs ${perUser} and each item ` +
        `needs ${perItem}. Use a smaller k.`,
    );
  }

  const builder = new LogBuilder(log.dropped);
  for (let user = 0; user < users.size; user++) {
    for (let row = offsets[user]; row < offsets[user + 1]; row++) {
      const item = itemIndices[row];
      if (userKept[user] && itemCounts[item] >= perItem) builder.add(users.ids[user], items.ids[item], times?.[row]);
      else builder.drop('k-core');
    }
  }
  return builder.finish('kCore');
}
