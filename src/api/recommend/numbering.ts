/** A log's sequences in a model's own numbering of the items, which may be another than the log's. */
import type { Catalogue } from '../../data/interactions/catalogue';
import { type Details, detailsIn } from '../../data/interactions/details';
import { Interactions } from '../../data/interactions/interactions';
import {
  type HeldOut,
  type Split,
  type SplitOptions,
  splitInteractions,
  type Ties,
} from '../../data/interactions/split';
import { describe } from '../../data/options';
import { blocking } from '../../training/scorer';

export function requireInteractions(data: Interactions): Interactions {
  if (!(data instanceof Interactions)) {
    throw new Error(
      `Expected Interactions, but got ${describe(data)}. Make them with loadInteractions or Interactions.fromRows.`,
    );
  }
  return data;
}

/** Refuses a log with an item that the model lacks. */
export function requireKnown(where: string, items: Catalogue, data: Interactions, advice: string): void {
  const unknown = data.items.ids.find((id) => items.indexOf(id) < 0);
  if (unknown !== undefined)
    throw new Error(`${where}: the item ${describe(unknown)} is unknown to the model. ${advice}`);
}

/** The index among `items` of each of the data's items, or -1. */
function indicesAmong(items: Catalogue, data: Interactions): Int32Array {
  const indices = Int32Array.from(data.items.ids, (id) => items.indexOf(id));
  if (indices.every((index) => index < 0))
    throw new Error(`None of the items in ${data.label} is known to the model. Check the item column.`);
  return indices;
}

const knownOnly = (sequence: Int32Array, indices: Int32Array) =>
  sequence.map((item) => indices[item]).filter((item) => item >= 0);

/** Splits `data` and renumbers it for `items`. Unknown items leave the sequences, and an unknown target becomes -1. */
export const splitFor = (items: Catalogue, data: Interactions, options?: SplitOptions): Split =>
  renumbered(items, data, splitInteractions(requireInteractions(data), options));

export function renumbered(items: Catalogue, data: Interactions, split: Split): Split {
  const indices = indicesAmong(items, data);
  if (indices.every((index, i) => index === i)) return split;
  const renumber = (sequence: Int32Array) => knownOnly(sequence, indices);
  const renumberCase = ({ user, history, target, basket }: HeldOut) => ({
    user,
    history: renumber(history),
    target: indices[target],
    basket: basket?.map((item) => indices[item]),
  });
  return {
    name: split.name,
    train: split.train.map(renumber),
    validation: split.validation.map(renumberCase),
    test: split.test.map(renumberCase),
  };
}

/** `detailsIn`, without the events of unknown items. */
export function detailsFor(items: Catalogue, data: Interactions, ties?: Ties) {
  const indices = indicesAmong(items, data);
  return detailsIn(data, ties, indices.includes(-1) ? (item) => indices[item] >= 0 : undefined);
}

export interface UserBatch {
  users: string[];
  histories: Int32Array[];
  detailsOf(user: number): Details;
}

/** The histories of a log's users, or of those `wanted`, a batch at a time. Unknown items are left out. */
export function* historiesOf(
  where: string,
  items: Catalogue,
  data: Interactions,
  wanted?: Iterable<string | number>,
  now?: number,
): Generator<UserBatch> {
  const indices = indicesAmong(items, requireInteractions(data));
  const all = wanted ? Array.from(wanted, String) : data.users.ids;
  const unknown = wanted && all.find((id) => data.users.indexOf(id) < 0);
  if (unknown !== undefined) {
    throw new Error(
      `${where}: the user ${describe(unknown)} is not in ${data.label}, whose users look like ${describe(data.users.ids[0])}. An empty history gets the most popular items.`,
    );
  }
  const details = detailsFor(items, data);
  for (let first = 0; first < all.length; first += blocking.histories) {
    const users = all.slice(first, first + blocking.histories);
    yield {
      users,
      histories: users.map((id) => knownOnly(data.sequence(data.users.indexOf(id)), indices)),
      detailsOf: (i) => ({ ...details(data.users.indexOf(users[i])), now }),
    };
  }
}
