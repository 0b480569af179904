/** Chooses how a recommender is trained and tested: from the flags, else as the model was, else from the log. */
import type { Usage } from '../../api/recommend/usage';
import { type Habits, percent, protocolFor } from '../../data/interactions/habits';
import type { Ties } from '../../data/interactions/split';
import { isRecord } from '../../data/storage/storage';
import type { Interactions, SplitOptions } from '../../index';
import { note, warn } from '../output';

export const leaveOneOut: SplitOptions = { type: 'leave-one-out' };

/** `split` with these ties, if any are given. The API says what is wrong with one that is no object. */
export const forcing = (split: SplitOptions, ties?: Ties): SplitOptions =>
  ties && isRecord(split) ? { ...split, ties } : split;

interface Asked {
  split?: SplitOptions;
  ties?: Ties;
  includeSeen?: boolean;
}

const meanings = {
  basket: 'they are baskets, and the next basket is predicted',
  shuffle: 'they are shuffled, since too few users return to predict their next basket',
};

/** What to make of ties and repeats. It says whatever it chooses that no flag asked for. */
export function chooseHabits(data: Interactions, habits: Habits, asked: Asked, earlier: Usage = {}) {
  const remembers = earlier.includeSeen !== undefined;
  const usual = remembers
    ? { ties: (data.hasTimes && earlier.split?.ties) || 'keep', includeSeen: earlier.includeSeen }
    : protocolFor(data, habits);
  const as = remembers ? ', as in the earlier model' : '';
  const ties = asked.ties ?? asked.split?.ties;
  if (usual.ties !== 'keep' && ties === undefined)
    note(`${percent(habits.ties)} of events share a time: ${meanings[usual.ties]}${as} (--ties ${usual.ties}).`);
  if (usual.includeSeen && asked.includeSeen === undefined)
    note(`${percent(habits.repeats)} of events repeat an item: seen items are ranked too${as} (--include-seen).`);
  return { ties: ties ?? usual.ties, includeSeen: asked.includeSeen ?? usual.includeSeen };
}

/** The only fair test of a model that has learned a whole log with times. */
export const laterEvents = ({ learnedUntil: after }: Usage, data: Interactions): SplitOptions | undefined =>
  after !== undefined && data.hasTimes ? { type: 'leave-one-out', after } : undefined;

/** The split for a run that goes on from `earlier`, which is empty for a new model. */
export function chooseSplit(data: Interactions, asked: SplitOptions | undefined, earlier: Usage): SplitOptions {
  if (asked?.type === 'none') return asked;
  const later = laterEvents(earlier, data);
  const { learnedUntil = Infinity } = earlier;
  const overlaps = later ? learnedUntil >= (data.timeRange()?.[0] ?? 0) : earlier.split?.type === 'none';
  if (overlaps && later && !asked) {
    note(`The model has learned every event up to ${new Date(learnedUntil).toJSON()}, so only later ones test it.`);
    return later;
  }
  if (overlaps) warn('The earlier model learned a whole log, so this split may test it on events that it knows.');
  return asked ?? leaveOneOut;
}
