/** Seeded synthetic tasks that a model can solve only by attending far back. */

import { between, integer, parseOptions } from './options';
import { deriveSeed, Random } from './random';
import * as v from './valibot';

/** One sequence of a task. */
export interface TokenExample {
  tokens: Int32Array;
  /** 1 where the token is an answer that the model must predict from the tokens before it, and 0 elsewhere. */
  scored: Uint8Array;
}

/** Examples of equal length, with ids below `vocabularySize`. */
export interface Task {
  name: string;
  vocabularySize: number;
  examples: TokenExample[];
}

/** Options of every task. */
export interface TaskOptions {
  /** The number of examples. A larger count keeps the examples of a smaller one. Default 1000. */
  count?: number;
  /** Use different seeds for training and testing. Default 0. */
  seed?: number;
}

/** Options of `copyTask`. */
export interface CopyTaskOptions extends TaskOptions {
  /** Tokens in an example, an even number. Default 64. */
  length?: number;
  /** How many symbols the word is drawn from. Default 16. */
  symbols?: number;
}

/** Options of `associativeRecallTask`. */
export interface AssociativeRecallTaskOptions extends TaskOptions {
  /** Tokens in an example. Default 64. */
  length?: number;
  /** How many keys, and how many values, there are to draw from. Default 64. */
  symbols?: number;
  /** Pairs to remember. Default: a quarter of `length`, at most `symbols`. */
  pairs?: number;
  /** How many of the keys are asked for, each once. Default: all of them. */
  queries?: number;
}

/** Options of `passkeyTask`. */
export interface PasskeyTaskOptions extends TaskOptions {
  /** Tokens in an example. Default 256. */
  length?: number;
  /** How many symbols the key is drawn from, and how many others the filler is. Default 10. */
  symbols?: number;
  /** Tokens in the key. Default 5. */
  keyLength?: number;
  /** The share of the filler that precedes the key, from 0 to 1. Default: random in each example. */
  depth?: number;
}

const size = (fallback: number, min = 1) => v.optional(integer(min), fallback);
const common = { count: size(1000), seed: size(0, 0) };

function generate(
  name: string,
  vocabularySize: number,
  { count, seed, length }: { count: number; seed: number; length: number },
  fill: (example: TokenExample, random: Random) => void,
): Task {
  const examples = Array.from({ length: count }, (_, index) => {
    const example = { tokens: new Int32Array(length), scored: new Uint8Array(length) };
    fill(example, new Random(deriveSeed(seed, name, index)));
    return example;
  });
  return { name, vocabularySize, examples };
}

/** `count` different numbers below `bound`, in random order, which `distinct` alone does not give. */
function sample(random: Random, count: number, bound: number): Int32Array {
  const chosen = random.distinct(count, bound);
  return random.permutation(count).map((i) => chosen[i]);
}

/**
 * The duplication task of Reformer (Kitaev et al., 2020): `0 w 0 w`, where the word `w` is drawn from the ids
 * 1 … symbols. The second `w` is scored.
 */
export function copyTask(given: CopyTaskOptions = {}): Task {
  const options = parseOptions('copyTask', { ...common, length: size(64, 4), symbols: size(16, 2) }, given);
  const { length, symbols } = options;
  if (length % 2 !== 0)
    throw new Error(`copyTask: "length" must be even, to hold two equal halves, but got ${length}.`);
  const half = length / 2;
  return generate('copy', symbols + 1, options, ({ tokens, scored }, random) => {
    for (let i = 1; i < half; i++) tokens[i] = 1 + random.below(symbols);
    tokens.copyWithin(half, 0, half);
    scored.fill(1, half + 1);
  });
}

/**
 * Multi-query associative recall: a list of `key value` pairs, then keys from the list in a new order and at random
 * places, each followed by its value, which is scored. Id 0 is filler, keys are 1 … symbols, and values come next.
 */
export function associativeRecallTask(given: AssociativeRecallTaskOptions = {}): Task {
  const where = 'associativeRecallTask';
  const optional = v.optional(integer());
  const entries = { ...common, length: size(64, 4), symbols: size(64, 2), pairs: optional, queries: optional };
  const options = parseOptions(where, entries, given);
  const { length, symbols, pairs = Math.min(symbols, Math.floor(length / 4)), queries = pairs } = options;
  if (pairs > symbols) {
    throw new Error(
      `${where}: each pair needs its own key, so "symbols" must be at least ${pairs}, but got ${symbols}.`,
    );
  }
  if (queries > pairs) {
    throw new Error(`${where}: a key is asked for once, so "queries" must be at most ${pairs}, but got ${queries}.`);
  }
  if (length < 2 * (pairs + queries)) {
    throw new Error(
      `${where}: "length" must be at least ${2 * (pairs + queries)} for ${pairs} pairs and ${queries} queries, but got ${length}.`,
    );
  }
  return generate('associative-recall', 2 * symbols + 1, options, ({ tokens, scored }, random) => {
    sample(random, pairs, symbols).forEach((key, pair) => {
      tokens[2 * pair] = 1 + key;
      tokens[2 * pair + 1] = 1 + symbols + random.below(symbols);
    });
    const slots = random.distinct(queries, Math.floor(length / 2) - pairs);
    sample(random, queries, pairs).forEach((pair, query) => {
      const at = 2 * (pairs + slots[query]);
      tokens.copyWithin(at, 2 * pair, 2 * pair + 2);
      scored[at + 1] = 1;
    });
  });
}

/**
 * Passkey retrieval: `filler 0 key filler 0 key`. The marker 0 first announces the key and then asks for it; the
 * last key is scored. Keys are drawn from the ids 1 … symbols, and filler from as many ids after those.
 */
export function passkeyTask(given: PasskeyTaskOptions = {}): Task {
  const depth = v.optional(between(0, 1));
  const entries = { ...common, length: size(256), symbols: size(10, 2), keyLength: size(5), depth };
  const options = parseOptions('passkeyTask', entries, given);
  const { length, symbols, keyLength } = options;
  const marked = keyLength + 1;
  const filler = length - 2 * marked;
  if (filler < 0) {
    throw new Error(
      `passkeyTask: "length" must be at least ${2 * marked} for a key of ${keyLength}, but got ${length}.`,
    );
  }
  return generate('passkey', 2 * symbols + 1, options, ({ tokens, scored }, random) => {
    // The key is drawn first, so that one seed hides the same keys at every depth and length.
    const key = Array.from({ length: keyLength }, () => 1 + random.below(symbols));
    for (let i = 0; i < length; i++) tokens[i] = 1 + symbols + random.below(symbols);
    const at = options.depth === undefined ? random.below(filler + 1) : Math.round(options.depth * filler);
    tokens.set([0, ...key], at);
    tokens.set([0, ...key], length - marked);
    scored.fill(1, length - keyLength);
  });
}
