/** Looks at a log that has been read for the marks that a wrong column leaves. */
import { describe } from '../options';
import { looksLikeTime, parseTime } from '../table/time';
import { isRoundedBySpreadsheet } from '../table/values';
import { type Log, LogBuilder } from './builder';
import { mayBeNobody } from './placeholders';
import { percent } from './profile';
import type { Role } from './roles';

/** Which column became what: a name, or a position from 0 in a file without a header. */
export type ColumnsRead = Partial<Record<Role, string | number>>;

/** In a smaller log, any of the marks may be chance. */
const ENOUGH_ROWS = 20;

export function refuseRoundedIds(log: Log, source: string): void {
  const rounded = log.users.ids.find(isRoundedBySpreadsheet) ?? log.items.ids.find(isRoundedBySpreadsheet);
  if (rounded === undefined) return;
  throw new Error(
    `${source}: a spreadsheet has rounded the id ${rounded}, which merges different ids. Export the column as text.`,
  );
}

/** The user who has a tenth of the rows and three times as many as anyone else, if there is one. */
function giantOf({ offsets, users, itemIndices }: Log): { user: number; rows: number } | undefined {
  let [user, rows, second] = [0, 0, 0];
  for (let other = 0; other < users.size; other++) {
    const length = offsets[other + 1] - offsets[other];
    second = Math.max(second, Math.min(length, rows));
    if (length > rows) [user, rows] = [other, length];
  }
  const { length } = itemIndices;
  return length >= ENOUGH_ROWS && 10 * rows >= length && rows >= 3 * second ? { user, rows } : undefined;
}

/** The log without the giant user `0` or `-1` that all guests have become, if it has one. */
export function withoutGuests(log: Log, source: string): { log: Log; guest: string } | undefined {
  const giant = giantOf(log);
  if (!giant || log.users.size < 4 || !mayBeNobody(log.users.ids[giant.user])) return undefined;
  const builder = new LogBuilder();
  log.users.ids.forEach((id, user) => {
    if (user === giant.user) return;
    for (let row = log.offsets[user]; row < log.offsets[user + 1]; row++) {
      const own = builder.add(id, log.items.ids[log.itemIndices[row]], log.times?.[row]);
      if (log.types) builder.setType(own, log.typeNames?.[log.types[row]]);
    }
  });
  const dropped = { ...log.dropped, 'missing user': (log.dropped['missing user'] ?? 0) + giant.rows };
  return { log: { ...builder.finish(source), dropped }, guest: log.users.ids[giant.user] };
}

function looksLikeMoment(id: string, numbersToo: boolean): boolean {
  if (!looksLikeTime(id)) return false;
  if (!/^[\d.]+$/.test(id)) return /\d:\d\d|^\d{4}-\d\d-\d\d$|^\d\d?[/.]\d\d?[/.]\d{4}$/.test(id);
  const time = parseTime(id, () => undefined);
  return numbersToo && time > Date.UTC(2001, 0) && time < Date.UTC(2035, 0);
}

/** Each warning names the cause and the option. */
export function outcomeWarnings(log: Log, columns: ColumnsRead): string[] {
  const { users, items, offsets, times, dropped } = log;
  const size = log.itemIndices.length;
  const warnings: string[] = [];
  const from = (role: Role) => {
    const column = columns[role];
    return column === undefined ? '' : ` (${typeof column === 'number' ? `column ${column}` : describe(column)})`;
  };

  for (const role of ['user', 'item'] as const) {
    const { ids } = log[`${role}s`];
    // Ids are never rewritten, so those that an export has reformatted as numbers are pointed out instead.
    const id = ids.find((id) => /^\d+\.0$|^\d{1,3}(?:[,\s]\d{3})+$|^\d\.\d+[Ee]\+\d\d$/.test(id));
    if (id)
      warnings.push(`some ${role}s have ids formatted as numbers, such as "${id}". They are kept exactly as written.`);
    const numbersToo = typeof columns[role] === 'number' && (!times || 2 * ids.length > size);
    if (ids.slice(0, 100).every((id) => looksLikeMoment(id, numbersToo))) {
      warnings.push(`the ${role}s${from(role)} look like times, such as ${describe(ids[0])}. Check "columns.${role}".`);
    }
  }
  for (const role of ['user', 'item', 'time'] as const) {
    const missing = dropped[`missing ${role}`] ?? 0;
    if (missing < size) continue;
    const share = percent(missing / Object.values(dropped).reduce((a, b) => a + b, size));
    warnings.push(`${share} of the rows have no ${role}${from(role)}, and were dropped. Check "columns.${role}".`);
  }
  if (size < ENOUGH_ROWS) return warnings;

  if (users.size >= 0.98 * size) {
    warnings.push(
      `next to no user${from('user')} has a second event, so there are no histories to learn from. The column may ` +
        'number rows or orders. Check "columns.user".',
    );
  }
  if (items.size >= 0.98 * size) {
    warnings.push(
      `next to no item${from('item')} occurs twice, so none can be learned. The column may number the rows, or hold ` +
        'lists or users. Check "columns.item".',
    );
  }
  if (items.size === 1) warnings.push(`every row has the item ${describe(items.ids[0])}. Check "columns.item".`);
  const giant = giantOf(log);
  if (giant) {
    warnings.push(
      `the user ${describe(users.ids[giant.user])}${from('user')} has ${percent(giant.rows / size)} of the events, ` +
        'and may stand for all guests or a robot. Remove those rows, or set "columns.user".',
    );
  }
  if (times && columns.order === undefined && users.size < size / 2) {
    const isStill = (_: string, user: number) => times[offsets[user]] === times[offsets[user + 1] - 1];
    if (users.ids.every(isStill)) {
      warnings.push(
        `no user's events differ in time${from('time')}, so the file's order is used. Check "columns.time".`,
      );
    }
  }
  return warnings;
}
