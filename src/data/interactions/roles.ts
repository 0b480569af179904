/** What the columns of a log can stand for, and the options that say which is which. */
import type { Row } from '../input/table';
import { findColumn, listNames, normaliseName } from '../table/header';
import type { DateOrder } from '../table/time';

/** Columns by header name, by path (`properties.sku`), or by position from 0. Those left out are detected. */
export interface Columns {
  user?: string | number;
  item?: string | number;
  /** `false` ignores any times. */
  time?: string | number | false;
  /** The time of day, where `time` holds only the date. */
  clock?: string | number | false;
  /** A number that orders events of equal time, or all events if there are no times. It changes no time. */
  order?: string | number | false;
  /** The type of each event, such as `view` or `purchase`. */
  event?: string | number | false;
  rating?: string | number;
}

export type Role = keyof Columns;
export const ROLES = ['user', 'item', 'time', 'clock', 'order', 'event', 'rating'] as const;
export const FORMATS = ['table', 'sequences'] as const;
export const DETECTIONS = ['values', 'names'] as const;

export interface LayoutOptions {
  columns?: Columns;
  /** `table`: one interaction a row. `sequences`: a user, then that user's items, oldest first. Default: detected. */
  format?: (typeof FORMATS)[number];
  /** Whether the file has a row of column names. Default: detected. */
  header?: boolean;
  /** Drops rows rated below this. */
  minRating?: number;
  /** Settles dates such as 01/02/2024. Default: whatever another date in the column proves. */
  dateOrder?: DateOrder;
  /** The types of event to keep. Default: all but removals, refunds and the like. */
  events?: readonly string[] | 'all';
  /** What separates several items in one cell, or `false` if a cell is always one item. Default: detected. */
  itemSeparator?: string | false;
  /**
   * `names` goes by the commonest headers alone, or takes the user and then the item, and drops no placeholder and no
   * type of event unasked. Default: `values`, which weighs what the columns hold too.
   */
  detect?: (typeof DETECTIONS)[number];
}

export type Positions = Partial<Record<Role, number>> & { user: number; item: number };

/** The rows from which columns are chosen. */
export interface Sample {
  source: string;
  names?: string[];
  width: number;
  body: Row[];
  /** The columns in which records hold lists. */
  lists?: ReadonlySet<number>;
}

/** An error about a column has to show the one that is wanted, however wide the table. */
const available = (names: string[]) => `The columns are ${listNames(names, 300)}.`;

export const unclearColumn = (source: string, names: string[], role: Role) =>
  new Error(`${source}: cannot tell which column is the ${role}. ${available(names)} Set "columns.${role}".`);

export const unclearColumns = ({ source, body }: Sample) =>
  new Error(
    `${source}: there is no header, and the meaning of the columns is unclear (line ${body[0].line} has ` +
      `${listNames(body[0].cells)}). Set "columns" to positions, such as { user: 0, item: 1, time: 2 }, or "format" ` +
      `to "sequences" if each line is a user followed by items.`,
  );

/** The positions of the columns that the user chose. */
export function givenPositions({ source, names, width }: Sample, columns: Columns = {}): Partial<Positions> {
  const locate = (role: Role, given: string | number) => {
    if (typeof given === 'number') {
      if (given < width) return given;
      throw new Error(`${source}: "columns.${role}" is ${given}, but the positions run from 0 to ${width - 1}.`);
    }
    if (!names)
      throw new Error(`${source}: "columns.${role}" is a name, but "header" is false. Give a position from 0.`);
    if (names.filter((name) => name === given).length === 1) return names.indexOf(given);
    const fix = `Give "columns.${role}" as a position.`;
    const flat = names.map((name) => (name.includes('.') && !given.includes('.') ? '' : name));
    const find = (among: string[]) => findColumn(among, [[normaliseName(given)]], `${source}: the ${role}`, fix);
    const position = find(flat) ?? find(names);
    if (position !== undefined) return position;
    throw new Error(`${source}: "columns.${role}" is "${given}", but no column has that name. ${available(names)}`);
  };
  const positions: Partial<Positions> = {};
  for (const role of ROLES) {
    const given = columns[role];
    if (given !== undefined && given !== false) positions[role] = locate(role, given);
  }
  return positions;
}
