/** The header spellings that are recognised, in the form that `normaliseName` gives. Earlier groups win. */
import type { Spellings } from '../table/header';

const idsOf = (...nouns: string[]) => nouns.flatMap((noun) => [`${noun}id`, `id${noun}`, `${noun}idx`]);
const USERS = ['user', 'customer', 'visitor', 'reviewer', 'member', 'client'];
const ITEMS = ['item', 'movie', 'product', 'article', 'book', 'track', 'song', 'video', 'game', 'anime', 'business'];

export const USER_NAMES: Spellings = [
  [...idsOf(...USERS), 'uid'],
  [...USERS, 'username'],
  [...idsOf('session'), 'session'],
];

export const ITEM_NAMES: Spellings = [
  [...idsOf(...ITEMS), 'iid', 'asin', 'isbn', 'sku', 'stockcode'],
  [...ITEMS, 'film'],
];

export const TIME_NAMES: Spellings = [
  ['timestamp', 'timestampms', 'ts', 'datetime', 'unixtime', 'unixreviewtime', 'eventtime', 'eventtimestamp'],
  ['time', 'date', 'createdat', 'ratedat', 'eventdate', 'orderdate', 'purchasedate', 'invoicedate'],
];

export const RATING_NAMES: Spellings = [
  ['rating', 'ratings', 'bookrating'],
  ['stars', 'score', 'overall'],
];

export const TITLE_NAMES: Spellings = [
  ['title', ...ITEMS.map((noun) => `${noun}title`)],
  ['name', ...ITEMS.map((noun) => `${noun}name`)],
];
