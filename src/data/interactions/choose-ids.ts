/** Chooses the user and the item among named columns: by the best name, unless its values speak against it. */
import { listNames } from '../table/header';
import { FURTHER_ITEM_NAMES, FURTHER_USER_NAMES, ITEM_NAMES, USER_NAMES } from './names';
import { groupsNamed, type Profile, percent } from './profile';

export const ID_NAMES = {
  user: [...USER_NAMES, ...FURTHER_USER_NAMES],
  item: [...ITEM_NAMES, ...FURTHER_ITEM_NAMES],
};

type Role = keyof typeof ID_NAMES;

/** Fewer rows than this may well hold no item twice. */
const ENOUGH_ROWS = 8;

/** Why `other` is plainly the better column, if it is. */
function objection(role: Role, column: Profile, other: Profile, user?: Profile): string | undefined {
  const isFuller = column.filled === 0 ? other.filled > 0 : column.filled <= 0.5 && other.filled >= 0.9;
  // Many events have no item, and a page's title is no better for being there on all of them.
  const isStandIn = role === 'user' || column.filled === 0 || (column.filled < 0.2 && other.words !== 'title');
  if (isFuller && isStandIn) return `is empty in ${percent(1 - column.filled)} of the first rows`;
  const isUnique = !column.recurs && column.values.length >= ENOUGH_ROWS;
  if (!isUnique || !other.recurs || other.distinct === 1 || other.filled < 0.9 || user?.distinct === 1)
    return undefined;
  // The first rows of a busy day may hold no user twice, and those of a large catalogue no item.
  const isRowId =
    role === 'user'
      ? /unique|email/.test(other.words) && !other.isList
      : column.countsRows() || other.mostly(/^\S*\d\S*$/);
  return isRowId ? 'has another value in every row' : undefined;
}

/** Of columns with equally good names, the one to use, or undefined if they tell different stories. */
function breakTie(role: Role, tied: Profile[], warn: (warning: string) => void): Profile | undefined {
  let left = tied;
  for (const test of [(one: Profile) => one.distinct > 1, (one: Profile) => one.recurs]) {
    if (left.some(test)) left = left.filter(test);
  }
  const [first, ...others] = left;
  if (others.every((other) => other.follows(first) && first.follows(other))) return first;
  if (!others.every((other) => other.follows(first) || first.follows(other))) return undefined;
  warn(`${first.label} is taken as the ${role}, but ${others[0].label} could be too. Set "columns.${role}" to choose.`);
  return first;
}

/**
 * @param free The columns that have no role yet.
 * @throws If several fit equally well.
 */
export function chooseId(
  role: Role,
  free: Profile[],
  { source, warn, user }: { source: string; warn: (warning: string) => void; user?: Profile },
): Profile | undefined {
  const groups = groupsNamed(free, ID_NAMES[role]);
  const all = groups.flat();
  const reasonAgainst = (column: Profile) =>
    all.map((other) => objection(role, column, other, user)).find((reason) => reason !== undefined);
  const tied = groups.map((group) => group.filter((one) => !reasonAgainst(one))).find((group) => group.length > 0);
  if (!tied) return all[0];
  const chosen = breakTie(role, tied, warn);
  if (!chosen) {
    const names = listNames(tied.map(({ name }) => name ?? ''));
    throw new Error(`${source}: the ${role} could be any of the columns ${names}. Choose one with "columns.${role}".`);
  }
  const [best] = all;
  const fuller = role === 'user' && all.find((other) => chosen.filled < 0.8 && other.filled >= 0.95);
  if (!groups[0].includes(chosen) && best.filled > 0) {
    warn(`${best.label} ${reasonAgainst(best)}, so ${chosen.label} is the ${role}. Set "columns.${role}" to choose.`);
  } else if (fuller) {
    warn(
      `${chosen.label} is empty in ${percent(1 - chosen.filled)} of the first rows, which are dropped. Set ` +
        `"columns.user" to ${fuller.label} to keep them.`,
    );
  }
  return chosen;
}
