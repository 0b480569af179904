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

/**
 * The positions of the text and the label. Of just two columns, one that is known settles the other.
 * @throws If either cannot be told.
 */
export function locateColumns(source: string, names: string[], columns: TextColumns): Record<Role, number> {
  const available = `The columns are ${listNames(names)}.`;
  const locate = (role: Role): number | undefined => {
    const given = columns[role];
    if (typeof given === 'number') {
      if (given < names.length) return given;
      throw new Error(`${source}: "columns.${role}" is ${given}, but the positions run from 0 to ${names.length - 1}.`);
    }
    if (given !== undefined && names.filter((name) => name === given).length === 1) return names.indexOf(given);
    const fix = `Choose one with "columns.${role}".`;
    const position = findColumn(names, spellingsOf(role, columns), `${source}: the ${role}`, fix);
    if (position !== undefined || given === undefined) return position;
    throw new Error(`${source}: "columns.${role}" is "${given}", but no column has that name. ${available}`);
  };
  const other = (position?: number) => {
    if (names.length !== 2 || position === undefined) return undefined;
    // A test set without labels is often an id and a text.
    return /^(?:|id|idx|index|no|row|key)$/.test(normaliseName(names[1 - position])) ? undefined : 1 - position;
  };
  const found = { text: locate('text'), label: locate('label') };
  const { text = other(found.label), label = other(found.text) } = found;
  if (text === undefined || label === undefined) {
    const role = text === undefined ? 'text' : 'label';
    throw new Error(`${source}: cannot tell which column is the ${role}. ${available} Set "columns.${role}".`);
  }
  if (text === label) throw new Error(`${source}: the text and the label are the same column. Check "columns".`);
  return { text, label };
}
