/** Reads an interaction log as the flags describe it. */
import type { ItemFeatures } from '../data/features/item-features';
import { type LoadFeaturesOptions, loadItemFeatures } from '../data/features/load';
import { type Habits, percent } from '../data/interactions/habits';
import type { Interactions } from '../data/interactions/interactions';
import { loadInteractions } from '../data/interactions/load';
import { syntheticInteractions } from '../data/interactions/synthetic';
import { describe } from '../data/options';
import { type DataFlags, flagName, pick } from './flags';
import { note, warn } from './output';
import { readerKeys } from './record';

/** Without a file, the synthetic log. */
export async function readLog(file: string | undefined, flags: DataFlags): Promise<Interactions> {
  const options = pick(flags, [...readerKeys, 'titles']);
  const unused = Object.entries(options).find(([, value]) => value !== false);
  if (file === undefined && unused) throw new Error(`${flagName(unused[0])} describes a file, but none was given.`);
  const data =
    file === undefined ? syntheticInteractions() : await loadInteractions([file, ...(flags.parts ?? [])], options);
  return flags.kCore === undefined ? data : data.kCore(flags.kCore);
}

/** The table of `--features`, if there is one. It says what each column became. */
export async function readFeatures(data: Interactions, flags: DataFlags): Promise<ItemFeatures | undefined> {
  if (flags.features === undefined) {
    if (flags.featureColumns) throw new Error('--feature-columns describes a table. Give --features FILE.');
    return undefined;
  }
  const { item, ...kinds } = flags.featureColumns ?? {};
  const columns = Object.keys(kinds).length > 0 ? kinds : undefined;
  const features = await loadItemFeatures(flags.features, { item, columns } as LoadFeaturesOptions);
  const known = features.ids.filter((id) => data.items.indexOf(id) >= 0).length;
  if (known === 0)
    throw new Error(
      `No item of ${features.label} is in the log: its ids look like ${describe(features.ids[0])}, and the log's like ${describe(data.items.ids[0])}. Name the column of ids with --feature-columns item=NAME.`,
    );
  const taken = Object.entries(features.columns).map(([name, kind]) => `${name}=${kind}`);
  note(
    `Features: ${taken.join(', ')}, for ${known} of the log's ${data.items.size} items and ${features.ids.length - known} others`,
  );
  return features;
}

/** Says what the reader left out or doubts. */
export function noteReading({ warnings, dropped }: Interactions): void {
  warnings.forEach(warn);
  const counts = Object.entries(dropped).map(([reason, rows]) => `${rows} (${reason})`);
  if (counts.length > 0) note(`Dropped rows: ${counts.join(', ')}`);
}

/** @param list The flag that gave these ids. */
export function warnOfUnknown(list: string, unknown: readonly string[]): void {
  const more = unknown.length > 5 ? ` and ${unknown.length - 5} more` : '';
  if (unknown.length > 0)
    warn(`Skipped unknown items of --${list}: ${unknown.slice(0, 5).map(describe).join(', ')}${more}.`);
}

const SHOWN_ITEMS = 8;

/** The end of the history of the first user who has a few events, by which to see whether the columns are right. */
export function exampleOf(data: Interactions) {
  const user = Math.max(
    0,
    data.users.ids.findIndex((_, index) => data.sequence(index).length >= 3),
  );
  const sequence = data.sequence(user);
  const items = Array.from(sequence.subarray(-SHOWN_ITEMS), (item) => data.items.ids[item]);
  return { user: data.users.ids[user], length: sequence.length, items };
}

/** Which column became what, and one user's history. Nothing for data that came from no file. */
export function describeReading(data: Interactions): string[] {
  if (!data.reading) return [];
  const roles = Object.entries(data.reading.columns).map(([role, column]) => `${role}=${column}`);
  const types = Object.entries(data.reading.events ?? {}).map(([type, rows]) => `${type} ${rows}`);
  const { user, length, items } = exampleOf(data);
  const shown = items.map((id) => {
    const title = data.items.titleOf(data.items.indexOf(id));
    return title === undefined ? id : `${id} (${title})`;
  });
  return [
    `columns: ${roles.join(', ') || 'each line is a user, then their items'}`,
    ...(types.length > 0 ? [`types of event: ${types.slice(0, 12).join(', ')}${types.length > 12 ? ', …' : ''}`] : []),
    `history of user ${user}, oldest first: ${length > items.length ? '… > ' : ''}${shown.join(' > ')}`,
  ];
}

export const describeHabits = ({ ties, repeats }: Habits) =>
  `events that share a time with the one before: ${percent(ties)}; that repeat an item: ${percent(repeats)}`;

export const sizeOf = ({ users, items, size }: Interactions) => ({
  users: users.size,
  items: items.size,
  interactions: size,
});

export const describeSize = ({ users, items, size }: Interactions) =>
  `${users.size} users, ${items.size} items, ${size} interactions`;
