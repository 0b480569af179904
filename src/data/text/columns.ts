/** Finds the text and the label among the named columns of a table, or the fields of a JSON record. */
import { findColumn, listNames, normaliseName, type Spellings } from '../table/header';

/** Columns by name, or by position from 0. Those left out are detected. */
export interface TextColumns {
  text?: string | number;
  label?: string | number;
}

/** What a column is for. */
export type Role = keyof TextColumns;

/** A text and its label as the file has them, and where they are, such as `line 3`. */
export interface RawExample {
  text: string;
  label: string;
  place: string;
}

const USUAL: Record<Role, Spellings> = {
  text: [
    ['text', 'sentence'],
    ['review', 'reviewtext', 'content', 'body', 'document', 'message', 'comment', 'commenttext', 'tweet', 'phrase'],
    ['texts', 'utterance', 'question', 'description', 'headline', 'input'],
  ],
  label: [
    ['label'],
    ['labels', 'class', 'target', 'category', 'sentiment', 'polarity', 'intent', 'topic'],
    ['classindex', 'emotion', 'tag', 'y'],
  ],
};

/** The names under which a role is looked for. */
export function spellingsOf(role: Role, columns: TextColumns): Spellings {
  const given = columns[role];
  return typeof given === 'string' ? [[normaliseName(given)]] : USUAL[role];
}

const available = (names: string[]) => `The columns are ${listNames(names)}.`;

/** The position of the column that was given for a role, or else of the one with a usual name for it. */
export function locateColumn(source: string, names: string[], columns: TextColumns, role: Role): number | undefined {
  const given = columns[role];
  if (typeof given === 'number') {
    if (given < names.length) return given;
    throw new Error(`${source}: "columns.${role}" is ${given}, but the positions run from 0 to ${names.length - 1}.`);
  }
  if (given !== undefined && names.filter((name) => name === given).length === 1) return names.indexOf(given);
  const fix = `Choose one with "columns.${role}".`;
  const position = findColumn(names, spellingsOf(role, columns), `${source}: the ${role}`, fix);
  if (position !== undefined || given === undefined) return position;
  throw new Error(`${source}: "columns.${role}" is "${given}", but no column has that name. ${available(names)}`);
}

/** The error for a role that no column is known to have. */
export function unclearColumn(source: string, names: string[], role: Role): Error {
  return new Error(`${source}: cannot tell which column is the ${role}. ${available(names)} Set "columns.${role}".`);
}

/**
 * The positions of the text and the label. Of just two columns, one that is known settles the other.
 * @throws If either cannot be told.
 */
export function locateColumns(source: string, names: string[], columns: TextColumns): Record<Role, number> {
  const other = (position?: number) => {
    if (names.length !== 2 || position === undefined) return undefined;
    // A test set without labels is often an id and a text.
    return /^(?:|id|idx|index|no|row|key)$/.test(normaliseName(names[1 - position])) ? undefined : 1 - position;
  };
  const found = {
    text: locateColumn(source, names, columns, 'text'),
    label: locateColumn(source, names, columns, 'label'),
  };
  const { text = other(found.label), label = other(found.text) } = found;
  if (text === undefined) throw unclearColumn(source, names, 'text');
  if (label === undefined) throw unclearColumn(source, names, 'label');
  if (text === label) throw new Error(`${source}: the text and the label are the same column. Check "columns".`);
  return { text, label };
}
