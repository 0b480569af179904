/** Gives columns their roles by their names and by what the first rows hold. */
import { normaliseName } from '../table/header';
import { repeatsUsers, usualColumn } from './by-names';
import { chooseId } from './choose-ids';
import { checkFinerTime, chooseClock, chooseOrder, chooseTime } from './choose-time';
import { chooseEvent } from './events';
import { separatorOf } from './lists';
import { HISTORY_NAMES, QUANTITY_NAMES } from './names';
import { groupsNamed, Profile } from './profile';
import {
  givenPositions,
  type LayoutOptions,
  type Positions,
  ROLES,
  type Role,
  type Sample,
  unclearColumn,
  unclearColumns,
} from './roles';
import { chooseUnnamed, looksLikeImpressions, looksLikeRating } from './unnamed';

export interface Choice {
  positions: Positions;
  /** Set if the item's cells are lists. */
  separator?: string;
  /** Whether those lists are all that the user did before, rather than baskets. */
  isHistory?: boolean;
  /** Watched for returns. */
  quantity?: number;
  warnings: string[];
}

export function chooseByValues(sample: Sample, options: LayoutOptions): Choice {
  const { source, names, width, body, lists } = sample;
  const { columns = {}, dateOrder } = options;
  const all = Array.from({ length: width }, (_, i) => new Profile(i, names?.[i], body, !!lists?.has(i), dateOrder));
  const warnings: string[] = [];
  const warn = (warning: string) => void warnings.push(warning);
  const given = givenPositions(sample, columns);
  const roles: Partial<Record<Role, Profile>> = {};
  for (const role of ROLES) roles[role] = all[given[role] ?? -1];
  const free = () => all.filter((column) => !Object.values(roles).includes(column));
  const isOpen = (role: Role) => columns[role] === undefined;

  if (names) {
    roles.user ??= chooseId('user', free(), { source, warn });
    roles.item ??= chooseId('item', free(), { source, warn, user: roles.user });
  } else {
    const isGiven = roles.user && roles.item;
    const found = chooseUnnamed(free(), roles, warn);
    const hasLists = found?.item && separatorOf(found.item) !== undefined;
    const couldBeSequences = width > 2 && !found?.time && !hasLists && !options.format && !repeatsUsers(body);
    if (!found || (couldBeSequences && !isGiven)) throw unclearColumns(sample);
    Object.assign(roles, found, columns.time === false && { time: undefined });
  }
  const { user, item } = roles;
  if (!user || !item) throw unclearColumn(source, names ?? [], user ? 'item' : 'user');

  const isNamedHistory = HISTORY_NAMES.includes(normaliseName(item.name ?? ''));
  const isNamedList = isNamedHistory || /(?:items|products|ids|skus|list|basket)$/.test(item.words);
  const separator = (options.itemSeparator ?? separatorOf(item, isNamedList)) || undefined;
  // Beside a list of what was shown, the time is that of the showing, and would make one basket of the history.
  const hasShown = !names && free().some(looksLikeImpressions);
  const isHistory = separator !== undefined && (isNamedHistory || hasShown);

  const context = { source, user, item, warn };
  if (isOpen('time')) {
    if (isHistory) roles.time = undefined;
    else roles.time ??= chooseTime(free(), context);
    if (isNamedHistory && item.isList && !roles.time?.isList) roles.time = undefined;
    if (roles.time && isOpen('clock')) roles.clock = chooseClock(free(), roles.time);
    if (isOpen('order') && !separator) roles.order = chooseOrder(free(), roles.time, context);
  }
  if (roles.time && !roles.clock && !roles.order && isOpen('clock') && isOpen('order')) {
    checkFinerTime(free(), roles.time, context);
  }
  if (isOpen('event')) roles.event = chooseEvent(free(), item, typeof options.events === 'object');
  if (isOpen('rating') && options.minRating !== undefined) {
    const ratings = free().filter((column) => column.mostly(looksLikeRating));
    const tails = names?.map((name) => name.slice(name.lastIndexOf('.') + 1));
    if (names && tails)
      roles.rating = all[usualColumn(source, names, 'rating') ?? usualColumn(source, tails, 'rating') ?? -1];
    else if (ratings.length === 1) [roles.rating] = ratings;
  }

  const positions: Positions = { user: user.position, item: item.position };
  for (const role of ROLES) if (roles[role]) positions[role] = roles[role].position;
  const quantity = groupsNamed(free(), QUANTITY_NAMES)[0]?.find((column) => !column.isList && !item.isList)?.position;
  return { positions, separator, isHistory, quantity, warnings };
}
