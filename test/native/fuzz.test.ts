/**
 * Replays real calls of the addon with changed arguments. Each must end or throw, and write nowhere but in its arrays.
 * Under `npm run sanitize`, stray reads and undefined behaviour fail it too.
 */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { describeNative } from '../support/backends';
import { fuzzCases, pickWith } from '../support/fuzzing';
import { copyOf, recordCalls } from './calls';

const sources = join(__dirname, '..', '..', 'native');
const functions = readdirSync(sources, { recursive: true })
  .filter((file) => file.endsWith('.cc'))
  .flatMap((file) => [...readFileSync(join(sources, file), 'utf8').matchAll(/^LONGSPAN_KERNEL\((\w+)\)/gm)])
  .map(([, name]) => name)
  .filter((name) => name !== 'setThreads');

const sizes = [0, 0, 0, 1, 1, 2, 3, 5, 17, 65, 97, 1025];
const extremes = [-1, 0.5, NaN, Infinity, 2 ** 31 - 1, 2 ** 31, 2 ** 32 + 1];
const strangers = [undefined, undefined, null, 'x', true, 3, [], {}, new Uint8Array(4), new Float64Array(4)];
const longestArray = 20_000;

/** The same values over again, to another length. */
function resized(array, length) {
  const result = new array.constructor(length);
  for (let at = 0; array.length > 0 && at < length; at += array.length) result.set(array.subarray(0, length - at), at);
  return result;
}

function mutate(value, random) {
  const pick = pickWith(random);
  if (random.below(8) === 0) return pick(strangers);
  if (typeof value === 'boolean') return !value;
  if (typeof value === 'number') return pick(pick([sizes, sizes, [value - 1, value + 1, 2 * value], extremes]));
  if (Array.isArray(value)) {
    const at = random.below(value.length + 1);
    return value.toSpliced(at, random.below(2), ...(random.below(4) ? [mutate(value[at] ?? 1, random)] : []));
  }
  if (!ArrayBuffer.isView(value)) return value ?? new Float32Array(1);
  const floats = value instanceof Float32Array;
  const odd = floats ? [NaN, Infinity, -Infinity, 3e38, -3e38, 0] : [-1, -1, -2, -(2 ** 31), 2 ** 31 - 1, ...sizes];
  const all = pick(odd);
  return pick([
    () => value.map((element) => (random.below(4) ? element : pick(odd))),
    () => value.map(() => all),
    () => value.toReversed(),
    () => resized(value, pick([0, value.length + 1, value.length >> 1])),
    () => (floats ? Int32Array : Float32Array).from(value),
  ])();
}

/** Does what a refusal asks for, so that a changed size gets past the checks and into the loops. */
function repair(args, message) {
  const [, short, length] = /"(\w+)" has \d+ elements, but its shape needs (\d+)/.exec(message) ?? [];
  if (short && Number(length) <= longestArray) return { ...args, [short]: resized(args[short], Number(length)) };
  const [, wide, last] = /"(\w+)" holds -?\d+, outside the range 0 to (-?\d+)/.exec(message) ?? [];
  return wide && { ...args, [wide]: args[wide].map((index) => Math.max(-1, Math.min(index, Number(last)))) };
}

const [margin, untouched] = [32, 123];

/** Runs a function on arrays that lie between margins. Returns the message of its refusal, if any. */
function attempt(name, args) {
  const [given, margins] = [{ ...args }, []];
  for (const [key, value] of Object.entries(args)) {
    if (!ArrayBuffer.isView(value)) continue;
    const whole = new value.constructor(value.length + 2 * margin).fill(untouched);
    whole.set(value, margin);
    given[key] = whole.subarray(margin, -margin);
    margins.push([key, whole.subarray(0, margin)], [key, whole.subarray(-margin)]);
  }
  try {
    tf.backend().addon.call(name, given);
  } catch (error) {
    if (!error.message.startsWith(`${name}: `)) throw error;
    return error.message;
  }
  const overrun = margins.find(([, values]) => values.some((value) => value !== untouched));
  if (overrun) throw new Error(`${name} wrote outside "${overrun[0]}".`);
  return undefined;
}

describeNative('the addon under fuzzing', () => {
  let recorded = new Map();
  const setThreads = (threads) => tf.backend().addon.call('setThreads', { threads });
  beforeAll(async () => {
    recorded = await recordCalls();
  });
  afterAll(() => setThreads(tf.backend().addon.threads));

  it.for(functions)('%s ends or throws, and stays inside its arrays', (name) => {
    const calls = recorded.get(name);
    expect(calls, 'test/native/calls.ts must make a call of it').toBeDefined();
    const counts = { ended: 0, refused: 0 };
    for (const [round, random] of fuzzCases(name, 100).entries()) {
      const pick = pickWith(random);
      setThreads(round % 4 === 0 ? 3 : 1);
      let args = copyOf(pick(calls));
      const keys = Object.keys(args);
      const numbers = keys.filter((key) => typeof args[key] === 'number' || Array.isArray(args[key]));
      for (let changes = 1 + random.below(3); changes > 0; changes--) {
        const key = pick(numbers.length > 0 && random.below(2) ? numbers : keys);
        args[key] = mutate(args[key], random);
      }
      let refusal = attempt(name, args);
      if (refusal) counts.refused++;
      for (let left = 30; refusal && left > 0; left--) {
        args = repair(args, refusal);
        if (!args) break;
        refusal = attempt(name, args);
      }
      if (!refusal) counts.ended++;
    }
    expect(Math.min(counts.ended, counts.refused), JSON.stringify(counts)).toBeGreaterThan(5);
  });

  it.for(functions)('%s takes each size as 0, whatever the next one is', (name) => {
    setThreads(1);
    for (const call of recorded.get(name)?.slice(0, 2) ?? []) {
      const keys = Object.keys(call).filter((key) => Number.isInteger(call[key]));
      for (const [i, key] of keys.entries()) {
        for (const other of [{}, { [keys[(i + 1) % keys.length]]: 2 ** 31 - 1 }]) {
          let args = { ...call, ...other, [key]: 0 };
          for (let left = 30; args && left > 0; left--) args = repair(args, attempt(name, args) ?? '');
        }
      }
      expect(attempt(name, call)).toBeUndefined();
    }
  });
});
