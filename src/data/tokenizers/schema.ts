/** Checking of the parts of a tokenizer.json, so that every refusal names the field. */

import { describe, messageOf } from '../options';
import * as v from '../valibot';
import { library } from './library';

/** Checks one object of a tokenizer.json, found at `path`, and fills in defaults. Other fields pass through. */
export function fields<Entries extends v.ObjectEntries>(
  path: string,
  entries: Entries,
  given: unknown,
): v.InferOutput<v.LooseObjectSchema<Entries, undefined>> {
  const result = v.safeParse(v.looseObject(entries), given, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const name = [path, v.getDotPath(issue)].filter(Boolean).join('.') || 'the top level';
  const wanted = issue.message.startsWith('Invalid') ? `of type ${issue.expected}` : issue.message;
  throw damaged(
    issue.input === undefined ? `${name} is missing` : `${name} must be ${wanted}, but is ${describe(issue.input)}`,
  );
}

/** The error for a description that contradicts the format or itself. */
export function damaged(problem: string): Error {
  return new Error(`Tokenizer: ${problem}. Use the tokenizer.json and tokenizer_config.json saved with the model.`);
}

/** A valid setting that is not implemented. A model can do without such a tokenizer, unlike a damaged one. */
export class UnsupportedTokenizer extends Error {}

export function unsupported(what: string, instead: string): Error {
  return new UnsupportedTokenizer(`Tokenizer: ${what} is not supported. ${instead}`);
}

/** The `type` field of a stage. */
export function typeOf(path: string, given: unknown): string {
  return fields(path, { type: v.string() }, given).type;
}

/** Builds each member of a `Sequence` stage, whose list is the field `key`. */
export function sequence<T>(
  path: string,
  key: string,
  given: unknown,
  build: (path: string, given: unknown) => T[],
): T[] {
  const members = fields(path, { [key]: v.array(v.unknown()) }, given)[key];
  return members.flatMap((member, i) => build(`${path}.${key}.${i}`, member));
}

/** The source of a regular expression that matches exactly `text`. */
export function escapePattern(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}

/** The `pattern` field of a stage, as a global regular expression. */
export function patternOf(path: string, given: unknown): RegExp {
  const choices = v.union([v.object({ String: v.string() }), v.object({ Regex: v.string() })], 'a String or a Regex');
  const { pattern } = fields(path, { pattern: choices }, given);
  if ('String' in pattern) return new RegExp(escapePattern(pattern.String), 'gu');
  const instead = 'Rewrite the pattern in syntax that JavaScript shares.';
  // The library would drop these two without a word.
  const dropped = pattern.Regex.match(/\\.|\(\?>/gs)?.find((part) => part === '\\G' || part === '(?>');
  if (dropped) throw unsupported(`${dropped} in ${path}.pattern`, instead);
  try {
    return new library.SplitPreTokenizer({ pattern }).pattern;
  } catch (error) {
    throw unsupported(`${path}.pattern (${messageOf(error)})`, instead);
  }
}
