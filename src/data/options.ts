/** Checking of option objects, so that every refusal names the option, the value received and what would do. */
import * as v from './valibot';

/** A whole number, at least `min`. */
export const integer = (min = 1) => {
  const message = `a whole number of at least ${min}`;
  return v.pipe(v.number(message), v.safeInteger(message), v.minValue(min, message));
};

/** A finite number from `min` to `max`, both included. */
export const between = (min: number, max = Number.POSITIVE_INFINITY) => {
  const message = Number.isFinite(max) ? `a number from ${min} to ${max}` : `a number of at least ${min}`;
  return v.pipe(v.number(message), v.finite(message), v.minValue(min, message), v.maxValue(max, message));
};

/** A finite number above 0. */
export const positive = () => {
  const message = 'a number above 0';
  return v.pipe(v.number(message), v.finite(message), v.gtValue(0, message));
};

/** A number from 0 up to, but not including, 1. */
export const rate = () => {
  const message = 'a number from 0 up to, but not including, 1';
  return v.pipe(v.number(message), v.minValue(0, message), v.ltValue(1, message));
};

/** The id of a kind of input, such as text or video. */
export const modality = () => v.pipe(integer(0), v.maxValue(15, 'at most 15'));

export const flag = () => v.boolean('true or false');

export const oneOf = <const T extends readonly string[]>(choices: T) =>
  v.picklist(choices, `one of ${choices.join(', ')}`);

/** A value that is passed through after one test, such as a callback or an instance. */
export const instance = <T>(test: (value: unknown) => boolean, description: string) => v.custom<T>(test, description);

export const callback = <T>() => instance<T>((value) => typeof value === 'function', 'a function');

export const abortSignal = () => instance<AbortSignal>((value) => value instanceof AbortSignal, 'an AbortSignal');

/** What `parseOptions` returns for a set of entries. */
export type Parsed<Entries extends v.ObjectEntries> = v.InferOutput<v.StrictObjectSchema<Entries, undefined>>;

/**
 * Checks `given` against `entries` and fills in defaults. An unknown option is refused, never ignored.
 * @param where Starts each message, usually the name of the function or class that was called.
 */
export function parseOptions<Entries extends v.ObjectEntries>(
  where: string,
  entries: Entries,
  given: unknown,
): Parsed<Entries> {
  if (typeof given !== 'object' || given === null || Array.isArray(given)) {
    throw new Error(`${where}: options must be an object, but got ${describe(given)}.`);
  }
  const unknown = Object.keys(given).find((key) => !Object.hasOwn(entries, key));
  if (unknown !== undefined) {
    throw new Error(
      `${where}: unknown option "${unknown}". The options are ${Object.keys(entries).join(', ') || 'none'}.`,
    );
  }
  const result = v.safeParse(v.strictObject(entries), given, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const name = v.getDotPath(issue);
  if (issue.input === undefined) throw new Error(`${where}: the option "${name}" is required.`);
  if (issue.expected === 'never') throw new Error(`${where}: unknown option "${name}".`);
  const wanted = issue.message.startsWith('Invalid') ? issue.expected : issue.message;
  throw new Error(`${where}: "${name}" must be ${wanted}, but got ${describe(issue.input)}.`);
}

/** A value as it should appear in an error message. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 60 ? `${value.slice(0, 60)}…` : value);
  if (Array.isArray(value)) return `an array of ${value.length}`;
  if (typeof value === 'function') return 'a function';
  return typeof value === 'object' && value !== null ? 'an object' : String(value);
}

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
