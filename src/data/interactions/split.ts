/** Divides interactions into training sequences and held-out next items. */

import { oneOf, parseOptions, rate } from '../options';
import * as v from '../valibot';
import type { Interactions } from './interactions';

/** One question for a model: after `history`, this user chose `target`. All three hold indices. */
export interface HeldOut {
  user: number;
  history: Int32Array;
  target: number;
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

/** `validation` and `test` are fractions of all interactions, 0.1 each by default. */
export type SplitOptions =
  { type: 'leave-one-out' } | { type: 'time'; validation?: number; test?: number } | { type: 'none' };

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
 */
export function splitInteractions(data: Interactions, options: SplitOptions = { type: 'leave-one-out' }): Split {
  const type = v.optional(oneOf(['leave-one-out', 'time', 'none']), 'leave-one-out');
  if (options?.type === 'time') {
    const fraction = v.optional(rate(), 0.1);
    const { validation, test } = parseOptions(WHERE, { type, validation: fraction, test: fraction }, options);
    return splitByTime(data, validation, test);
  }
  return parseOptions(WHERE, { type }, options).type === 'none'
    ? splitAt(data, 'none', (_, length) => [length, length])
    : splitAt(data, 'leave-one-out', (_, length) => (length < 3 ? [length, length] : [length - 2, length - 1]));
}

function splitAt(data: Interactions, name: string, boundaries: Boundaries): Split {
  const split: Split = { name, train: [], validation: [], test: [] };
  for (let user = 0; user < data.users.size; user++) {
    const sequence = data.sequence(user);
    const holdOutLast = (cases: HeldOut[], start: number, end: number) => {
      if (end > start && end > 1)
        cases.push({ user, history: sequence.subarray(0, end - 1), target: sequence[end - 1] });
    };
    const [trainEnd, validationEnd] = boundaries(user, sequence.length);
    split.train.push(sequence.subarray(0, trainEnd));
    holdOutLast(split.validation, trainEnd, validationEnd);
    holdOutLast(split.test, validationEnd, sequence.length);
  }
  return split;
}

function splitByTime(data: Interactions, validation: number, test: number): Split {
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
  const split = splitAt(data, `time split ${percentages.join('/')}`, (user, length) => {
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
