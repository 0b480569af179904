/** Columns by the commonest names, or by their usual places. Checkpoints depend on these rules staying as they are. */
import type { Row } from '../input/table';
import { findColumn } from '../table/header';
import { looksLikeTime } from '../table/time';
import { isMissing } from '../table/values';
import { ITEM_NAMES, RATING_NAMES, TIME_NAMES, USER_NAMES } from './names';
import {
  givenPositions,
  type LayoutOptions,
  type Positions,
  type Sample,
  unclearColumn,
  unclearColumns,
} from './roles';
import { looksLikeRating } from './unnamed';

export const USUAL_NAMES = { user: USER_NAMES, item: ITEM_NAMES, time: TIME_NAMES, rating: RATING_NAMES };

export function repeatsUsers(rows: Row[]): boolean {
  return new Set(rows.map(({ cells }) => cells[0])).size < rows.length;
}

/** Whether a column has values, and nine in ten pass `test`: one bad cell is better reported later, with its line. */
export function columnIs(rows: Row[], position: number, test: (cell: string) => boolean): boolean {
  const values = rows.map(({ cells }) => cells[position] ?? '').filter((cell) => !isMissing(cell));
  return values.length > 0 && values.filter(test).length >= 0.9 * values.length;
}

export function usualColumn(source: string, names: string[], role: keyof typeof USUAL_NAMES): number | undefined {
  return findColumn(names, USUAL_NAMES[role], `${source}: the ${role}`, `Choose one with "columns.${role}".`);
}

export function positionsByNames(sample: Sample, options: LayoutOptions): Positions {
  const { source, names } = sample;
  const given = givenPositions(sample, options.columns);
  if (!names) return usualPlaces(sample, given, options);
  const [user, item] = (['user', 'item'] as const).map((role) => {
    const position = given[role] ?? usualColumn(source, names, role);
    if (position === undefined) throw unclearColumn(source, names, role);
    return position;
  });
  const time = options.columns?.time === false ? undefined : (given.time ?? usualColumn(source, names, 'time'));
  const rating = given.rating ?? (options.minRating === undefined ? undefined : usualColumn(source, names, 'rating'));
  return { ...given, user, item, time, rating };
}

function usualPlaces(sample: Sample, given: Partial<Positions>, options: LayoutOptions): Positions {
  const { width, body } = sample;
  const { user = 0, item = 1 } = given;
  const taken = [user, item, ...Object.values(given)];
  const spare = Array.from({ length: width }, (_, position) => position).filter((one) => !taken.includes(one));
  const only = (test: (cell: string) => boolean) => {
    const matches = spare.filter((position) => columnIs(body, position, test));
    return matches.length === 1 ? matches[0] : undefined;
  };
  const time = given.time ?? only(looksLikeTime);
  const rating = given.rating ?? only(looksLikeRating);
  const isGiven = given.user !== undefined && given.item !== undefined;
  if (!isGiven && spare.some((position) => position !== time && position !== rating)) throw unclearColumns(sample);
  return { ...given, user, item, time: options.columns?.time === false ? undefined : time, rating };
}
