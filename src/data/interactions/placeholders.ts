/** What shops and analytics tools write where they know no user or no item. */
import { isDigit } from '../table/values';

const inAnyCase = (words: string[]) =>
  new Set(words.flatMap((word) => [word, word.toUpperCase(), word.replace(/[a-z]/, (first) => first.toUpperCase())]));
const UNSET = ['(not set)', '(none)', '(null)', '(unknown)', '(other)', '(blank)', '<null>', 'undefined', '-', '--'];
const NOTHING = inAnyCase(UNSET);
const NOBODY = inAnyCase([
  ...UNSET,
  ...['guest', '(guest)', 'anonymous', '(anonymous)', 'anon', 'unknown', 'not set', 'not logged in', 'none', 'null'],
  ...['[deleted]', '?'],
]);

export const isNothing = (item: string) => !isDigit(item.charCodeAt(0)) && NOTHING.has(item);
export const isNobody = (user: string) => !isDigit(user.charCodeAt(0)) && NOBODY.has(user);

/** These may be real ids too, and count as placeholders only when they dwarf every other user. */
export const mayBeNobody = (user: string) => /^(?:0|-1)(?:\.0)?$|^0{8}[0-]+$/.test(user);
