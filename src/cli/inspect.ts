import { statSync } from 'node:fs';
import { habitsOf } from '../data/interactions/habits';
import type { Interactions } from '../data/interactions/interactions';
import type { DataFlags, OutputFlags } from './flags';
import { describeHabits, describeReading, describeSize, exampleOf, noteReading, readLog, sizeOf } from './log';
import { report } from './output';

/** Undefined too for counters and spreadsheet day numbers, which give an order but no dates. */
function timeRange(data: Interactions): { first: string; last: string } | undefined {
  const [first, last] = data.timeRange() ?? [0, 0];
  if (last < Date.UTC(1971, 0)) return undefined;
  return { first: new Date(first).toJSON(), last: new Date(last).toJSON() };
}

export async function inspect(file: string | undefined, flags: DataFlags & OutputFlags): Promise<void> {
  if (file === undefined) throw new Error('Give a file to inspect, or --dataset NAME.');
  const { minRating, kCore, ...reading } = flags;
  // Ratings are not kept, so only that filter needs a second reading.
  if (minRating !== undefined && statSync(file, { throwIfNoEntry: false })?.isFIFO())
    throw new Error(`--min-rating makes inspect read twice, but ${file} is a pipe. Save it to a file first.`);
  const data = await readLog(file, reading);
  const rated = minRating === undefined ? undefined : await readLog(file, { ...reading, minRating });
  const filtered = kCore === undefined ? rated : (rated ?? data).kCore(kCore);
  noteReading(filtered ?? data);

  const lengths = Int32Array.from(data.users.ids, (_, user) => data.sequence(user).length).sort();
  const length = { min: lengths[0], median: lengths[lengths.length >> 1], max: lengths[lengths.length - 1] };
  const times = timeRange(data);
  const titles = data.items.ids.filter((_, index) => data.items.titleOf(index) !== undefined).length;
  const { dropped } = data;
  const order = data.reading?.columns.order ?? "the file's order";
  const undated = data.hasTimes ? 'numbers that give only an order' : `none, so ${order} is used`;
  const understood = { ...data.reading, example: exampleOf(data), warnings: (filtered ?? data).warnings };
  const habits = habitsOf(data);
  const counts = { ...sizeOf(data), ...habits, length, times, titles, dropped, filtered: filtered && sizeOf(filtered) };
  report(flags, { ...counts, ...understood }, [
    describeSize(data),
    ...describeReading(data),
    `history length: min ${length.min}, median ${length.median}, max ${length.max}`,
    `times: ${times ? `${times.first} to ${times.last}` : undated}`,
    describeHabits(habits),
    `items with titles: ${titles}`,
    ...(filtered ? [`after filters: ${describeSize(filtered)}`] : []),
  ]);
}
