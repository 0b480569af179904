import type { Log } from './builder';
import { Catalogue } from './catalogue';

/** Removes users and items with too few rows, again and again, because each removal can push others under the limit. */
export function kCore(log: Log, perUser: number, perItem: number): Log {
  const { users, items, offsets, itemIndices, times, typeNames } = log;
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

  const size = itemCounts.reduce((sum, count) => (count >= perItem ? sum + count : sum), 0);
  const kept = { itemIndices: new Int32Array(size), times: times && new Float64Array(size) };
  const types = log.types && new Int32Array(size);
  const userIds: string[] = [];
  const itemIds: string[] = [];
  const newIndices = new Int32Array(items.size).fill(-1);
  const ends = [0];
  for (let user = 0, next = 0; user < users.size; user++) {
    if (!userKept[user]) continue;
    for (let row = offsets[user]; row < offsets[user + 1]; row++) {
      const item = itemIndices[row];
      if (itemCounts[item] < perItem) continue;
      if (newIndices[item] < 0) newIndices[item] = itemIds.push(items.ids[item]) - 1;
      if (times && kept.times) kept.times[next] = times[row];
      if (types && log.types) types[next] = log.types[row];
      kept.itemIndices[next++] = newIndices[item];
    }
    userIds.push(users.ids[user]);
    ends.push(next);
  }
  const dropped = { ...log.dropped };
  if (size < itemIndices.length) dropped['k-core'] = (dropped['k-core'] ?? 0) + itemIndices.length - size;
  return {
    ...kept,
    ...(types && { types, typeNames }),
    users: new Catalogue(userIds),
    items: new Catalogue(itemIds),
    offsets: Int32Array.from(ends),
    dropped,
  };
}
