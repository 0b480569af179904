/** Divides interactions into training sequences and held-out next items. */

import { oneOf, parseOptions, rate } from '../options';
import { isRecord } from '../storage/storage';
import * as v from '../valibot';
import { basketStart, shuffledSequences } from './baskets';
import type { Interactions } from './interactions';

/** One question for a model: after `history`, this user chose `target`. All three hold indices. */
export interface HeldOut {
  user: number;
  history: Int32Array;
  target: number;
  /** With baskets: the different items that were chosen at once, `target` among them. */
  basket?: Int32Array;
}

/** The arrays in a split are views of the data: do not write to them. */
export interface Split {
  /** For printed protocols, such as 'leave-one-out'. */
  name: string;
  /** One sequence for each user, which may be empty. */
  train: Int32Array[];
  /** At most one for each user. */
  validation: HeldOut[];
  /** At most one for each user. */
  test: HeldOut[];
}

export const TIES = ['keep', 'shuffle', 'basket'] as const;
export type Ties = (typeof TIES)[number];

/** `validation` and `test` are fractions of all interactions, 0.1 each by default. */
export type SplitOptions = (
  | {
      type: 'leave-one-out';
      /** A time in milliseconds. Only later events are held out, and only for the test. */
      after?: number;
    }
  | { type: 'time'; validation?: number; test?: number }
  | { type: 'none' }
) & {
  /**
   * What to make of a user's events that share a time: 'keep' their order (the default), 'shuffle' them, or take them
   * as one 'basket', which is predicted as a whole from the baskets before it. A trained model's default is its own.
   */
  ties?: Ties;
};

/** `split` with its own ties, or else the `usual`. The default is left unwritten, as it is in older checkpoints. */
export function withTies(split: SplitOptions, usual?: Ties): SplitOptions {
  if (!isRecord(split)) return split; // splitInteractions says what is wrong with it
  const { ties = usual ?? 'keep', ...rest } = split;
  return ties === 'keep' ? rest : { ...rest, ties };
}

/** Where a user's training and validation items end. The test items follow. */
type Boundaries = (user: number, length: number) => [trainEnd: number, validationEnd: number];

/** The option of `fit` and `evaluate` through which users get here. */
const WHERE = 'split';

/**
 * - `leave-one-out`: each user's last item is the test and the one before it the validation. Users with fewer than
 *   three items only train.
 * - `time`: two cut-off times, shared by all users, so that nothing in training is later than anything held out. A
 *   user's last item in each period is its target, with everything before that item as the history.
 * - `none`: everything trains.
 *
 * With `ties: 'basket'`, read "basket" for "item".
 */
export function splitInteractions(data: Interactions, options: SplitOptions = { type: 'leave-one-out' }): Split {
  const common = {
    type: v.optional(oneOf(['leave-one-out', 'time', 'none']), 'leave-one-out'),
    ties: v.optional(oneOf(TIES), 'keep'),
  };
  if (options?.type === 'time') {
    const fraction = v.optional(rate(), 0.1);
    const { validation, test, ties } = parseOptions(
      WHERE,
      { ...common, validation: fraction, test: fraction },
      options,
    );
    return splitByTime(data, validation, test, ties);
  }
  if (options?.type === 'none')
    return splitAt(data, 'none', parseOptions(WHERE, common, options).ties, (_, length) => [length, length]);
  const time = 'a time in milliseconds';
  const entries = {
    ...common,
    after: v.optional(v.pipe(v.number(time), v.minValue(-8.64e15, time), v.maxValue(8.64e15, time))),
  };
  const { ties, after } = parseOptions(WHERE, entries, options);
  if (after !== undefined) requireTimes(data, '"after"');
  const name = after === undefined ? 'leave-one-out' : `leave-one-out after ${new Date(after).toJSON()}`;
  return splitAt(data, name, ties, (user, length) => {
    const last = lastStart(data, user, length, ties);
    if (after !== undefined)
      return last > 0 && (data.times(user)?.[last] ?? after) > after ? [last, last] : [length, length];
    const secondLast = lastStart(data, user, last, ties);
    return secondLast > 0 ? [secondLast, last] : [length, length];
  });
}

function requireTimes(data: Interactions, what: string): void {
  if (data.hasTimes) return;
  throw new Error(
    `${WHERE}: ${what} needs timestamps, and ${data.label} has none. Leave it out, or load the data with "columns.time".`,
  );
}

/** Where the last item, or basket, among a user's first `end` events begins. */
const lastStart = (data: Interactions, user: number, end: number, ties: Ties) =>
  ties === 'basket' ? basketStart(data.times(user) ?? [], end - 1) : end - 1;

function splitAt(data: Interactions, name: string, ties: Ties, boundaries: Boundaries): Split {
  if (ties !== 'keep') requireTimes(data, `"ties": "${ties}"`);
  const suffix = { keep: '', shuffle: ', ties shuffled', basket: ', next basket' }[ties];
  const split: Split = { name: name + suffix, train: [], validation: [], test: [] };
  const sequenceOf = ties === 'keep' ? (user: number) => data.sequence(user) : shuffledSequences(data);
  for (let user = 0; user < data.users.size; user++) {
    const sequence = sequenceOf(user);
    const holdOutLast = (cases: HeldOut[], start: number, end: number) => {
      const at = end > start ? lastStart(data, user, end, ties) : 0;
      if (at < 1) return;
      const basket = ties === 'basket' && { basket: Int32Array.from(new Set(sequence.subarray(at, end))) };
      cases.push({ user, history: sequence.subarray(0, at), target: sequence[at], ...basket });
    };
    const [trainEnd, validationEnd] = boundaries(user, sequence.length);
    split.train.push(sequence.subarray(0, trainEnd));
    holdOutLast(split.validation, trainEnd, validationEnd);
    holdOutLast(split.test, validationEnd, sequence.length);
  }
  return split;
}

function splitByTime(data: Interactions, validation: number, test: number, ties: Ties): Split {
  if (!data.hasTimes) {
    throw new Error(
      `${WHERE}: a time split needs timestamps, and ${data.label} has none. Use "leave-one-out", or load the data ` +
        'with "columns.time".',
    );
  }
  if (validation + test >= 1) {
    throw new Error(`${WHERE}: "validation" (${validation}) and "test" (${test}) must add up to less than 1.`);
  }
  const timesOf = (user: number) => data.times(user) ?? new Float64Array();
  const sorted = new Float64Array(data.size);
  for (let user = 0, row = 0; user < data.users.size; row += timesOf(user++).length) sorted.set(timesOf(user), row);
  sorted.sort();
  const startOfLast = (fraction: number) => sorted[data.size - Math.round(fraction * data.size)] ?? Infinity;
  const cutOffs = [startOfLast(validation + test), startOfLast(test)];

  const percentages = [1 - validation - test, validation, test].map((part) => Number((100 * part).toFixed(2)));
  const split = splitAt(data, `time split ${percentages.join('/')}`, ties, (user, length) => {
    const [trainEnd, validationEnd] = cutOffs.map((cutOff) => timesOf(user).findIndex((time) => time >= cutOff));
    return [trainEnd < 0 ? length : trainEnd, validationEnd < 0 ? length : validationEnd];
  });

  const refuseEmpty = (part: string) => {
    throw new Error(
      `${WHERE}: the ${split.name} of ${data.label} leaves nothing for ${part}: there are too few interactions, or ` +
        'too many share one time. Change "validation" and "test", or use "leave-one-out".',
    );
  };
  if (split.train.every((sequence) => sequence.length === 0)) refuseEmpty('training');
  if (validation > 0 && split.validation.length === 0) refuseEmpty('validation');
  if (test > 0 && split.test.length === 0) refuseEmpty('the test');
  return split;
}
