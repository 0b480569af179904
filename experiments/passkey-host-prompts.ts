/**
 * Passkey prompts of any length and depth: a start token, then book text that hides a marker and a key, then the marker
 * again. The answer is the key. Marker and key are control characters, which the books lack. All five places of a key
 * share one alphabet, so a model has to read their order from the prompt.
 */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { CausalLM, GenerateOptions, TokenExample, Tokenizer } from '../src';
import { deriveSeed, Random } from '../src/data/random';

const files = ['books/moby-dick.txt', 'books/pride-and-prejudice.txt'];
const parts = { training: [0, 0.9], calibration: [0.9, 0.95], test: [0.95, 1] };
export type Part = keyof typeof parts;

export const keyLength = 5;
const symbolCount = 16;
const firstControl = 0x0e;

/** One stretch of each book, without Project Gutenberg's header and licence, on one line. */
export function bookText(part: Part): string {
  const folder = process.env.LONGSPAN_DATA;
  if (!folder) throw new Error(`Set LONGSPAN_DATA to a folder that holds ${files.join(' and ')}.`);
  const [from, to] = parts[part];
  const stretches = files.map((file) => {
    const whole = readFileSync(join(folder, file), 'utf8');
    const book = (whole.split(/\*\*\* ?(?:START|END) OF.*/)[1] ?? whole).replace(/\s+/g, ' ');
    return book.slice(from * book.length, to * book.length);
  });
  return stretches.join(' ');
}

export interface Passkey {
  prompt: number[];
  key: number[];
  /** Where in the prompt the key's first token is. */
  keyAt: number;
}

/** Draws from one part of the books. Text that is asked for past the part's end goes on from its start. */
export class PasskeyPrompts {
  private readonly filler: number[];
  private readonly start: number;
  private readonly marker: number;
  private readonly symbols: number[];

  constructor(
    tokenizer: Tokenizer | undefined,
    private readonly part: Part,
  ) {
    if (tokenizer?.special.eos === undefined)
      throw new Error('Passkey prompts need the tokenizer of the passkey host.');
    this.start = tokenizer.special.eos;
    this.filler = tokenizer.encode(bookText(part), { special: false });
    [this.marker, ...this.symbols] = Array.from(
      { length: symbolCount + 1 },
      (_, i) => tokenizer.encode(String.fromCharCode(firstControl + i), { special: false })[0],
    );
  }

  /** The start token and then running text, `length` tokens in all. */
  text(length: number, random: Random): number[] {
    const from = random.below(this.filler.length);
    return Array.from({ length }, (_, i) => (i === 0 ? this.start : this.filler[(from + i) % this.filler.length]));
  }

  /**
   * @param length The tokens of the prompt and its answer together.
   * @param depth From 0, just after the start token, to 1, just before the question.
   */
  passkey(length: number, depth: number, random: Random): Passkey {
    const room = length - 2 * keyLength - 3;
    if (!(room >= 0 && depth >= 0 && depth <= 1)) {
      throw new Error(
        `A passkey needs a length of at least ${2 * keyLength + 3} and a depth from 0 to 1, but got ${length} and ${depth}.`,
      );
    }
    const key = Array.from(random.permutation(symbolCount).subarray(0, keyLength), (i) => this.symbols[i]);
    const text = this.text(room + 1, random);
    const at = 1 + Math.round(depth * room);
    return { prompt: [...text.slice(0, at), this.marker, ...key, ...text.slice(at), this.marker], key, keyAt: at + 1 };
  }

  /** `count` prompts at evenly spaced depths from 0 to 1, the same every time. */
  sweep(length: number, count: number): Passkey[] {
    const random = new Random(deriveSeed(0, this.part, length));
    return Array.from({ length: count }, (_, i) => this.passkey(length, i / Math.max(1, count - 1), random));
  }

  /** A training example that scores the answer, and `textShare` of the text so that the answer is not drowned. */
  example(length: number, textShare: number, random: Random): TokenExample {
    const { prompt, key, keyAt } = this.passkey(length, random.uniform(), random);
    const scored = Uint8Array.from({ length }, () => Number(random.uniform() < textShare));
    scored.fill(0, keyAt - 1, keyAt + keyLength).fill(1, prompt.length)[prompt.length - 1] = 0;
    return { tokens: Int32Array.from([...prompt, ...key]), scored };
  }
}

/** For each prompt, whether greedy decoding gives exactly its key. */
export async function retrieved(
  model: CausalLM,
  passkeys: readonly Passkey[],
  options: GenerateOptions = {},
): Promise<boolean[]> {
  const results: boolean[] = [];
  for (const { prompt, key } of passkeys) {
    const { ids } = await model.generate(prompt, { ...options, maxTokens: keyLength });
    results.push(key.every((token, i) => ids[i] === token));
  }
  return results;
}
