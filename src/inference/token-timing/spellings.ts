/** Tokens as bytes, which is what two vocabularies have in common. Bytes are held in strings, one to a code unit. */
import type { Encoding, Tokenizer } from '../../data/tokenizers/tokenizer';

const utf8 = new TextDecoder('utf-8', { ignoreBOM: true });

/** The bytes at the end that begin a character without finishing it. */
export function unfinished(bytes: string): string {
  return /(?:[\xc2-\xdf]|[\xe0-\xef][\x80-\xbf]?|[\xf0-\xf4][\x80-\xbf]{0,2})$/.exec(bytes.slice(-3))?.[0] ?? '';
}

/** Undefined if the tokenizer has no way to write the text, which a guess must survive. */
export function tryEncode(tokenizer: Tokenizer, text: string): Encoding | undefined {
  try {
    return tokenizer.encodeWithOffsets(text, { special: false });
  } catch {
    return undefined;
  }
}

export class Spellings {
  /** The bytes of each token. A special token has none. */
  readonly of: readonly string[];
  /** Of two tokens with the same bytes this holds the later, since fallback bytes lead a vocabulary. */
  readonly ids = new Map<string, number>();
  private readonly longest: number;
  private sorted?: string[];

  /** @param size Ids from here on are left out. */
  constructor(
    readonly tokenizer: Tokenizer,
    size: number,
  ) {
    this.of = Array.from({ length: size }, (_, id) =>
      tokenizer.isSpecial(id) ? '' : String.fromCharCode(...tokenizer.tokenBytes(id)),
    );
    for (const [id, bytes] of this.of.entries()) if (bytes) this.ids.set(bytes, id);
    this.longest = this.of.reduce((most, { length }) => Math.max(most, length), 0);
  }

  join(ids: readonly number[]): string {
    return ids.map((id) => this.of[id] ?? '').join('');
  }

  /** The longest token that `bytes` has at this place. */
  longestAt(bytes: string, at: number): number | undefined {
    let id: number | undefined;
    for (let end = Math.min(bytes.length, at + this.longest); id === undefined && end > at; end--)
      id = this.ids.get(bytes.slice(at, end));
    return id;
  }

  /** Sets the logits of the tokens that cannot begin a text that starts with `owed` to -Infinity. */
  restrict(logits: Float32Array, owed: string): void {
    if (owed === '') return;
    this.of.forEach((bytes, id) => {
      if (!bytes || !(bytes.startsWith(owed) || owed.startsWith(bytes))) logits[id] = -Infinity;
    });
  }

  /** Whether a token starts with these bytes and goes on. */
  begins(bytes: string): boolean {
    this.sorted ??= [...this.ids.keys()].sort();
    let [low, high] = [0, this.sorted.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.sorted[middle] <= bytes) low = middle + 1;
      else high = middle;
    }
    return this.sorted[low]?.startsWith(bytes) ?? false;
  }

  /**
   * Tokens for as much of `bytes` as can be written, after the bytes `lead`. They are the tokenizer's own choice
   * wherever it has one, and the longest that fit where it has none: inside a character, or where it would have joined
   * the text to a token that is already written.
   */
  encode(lead: string, bytes: string): number[] {
    const all = lead + bytes;
    const usual = this.tokensByStart(all.slice(0, all.length - unfinished(all).length));
    const ids: number[] = [];
    for (let at = lead.length; at < all.length; ) {
      const id = usual.get(at) ?? this.longestAt(all, at);
      if (id === undefined) break;
      ids.push(id);
      at += this.of[id].length;
    }
    return ids;
  }

  /** Counts from the end, since a tokenizer may put a space before a text, and stops where it changed the text. */
  private tokensByStart(bytes: string): Map<number, number> {
    const text = utf8.decode(Uint8Array.from(bytes, (byte) => byte.charCodeAt(0)));
    const tokens = new Map<number, number>();
    let end = bytes.length;
    for (const id of tryEncode(this.tokenizer, text)?.ids.reverse() ?? []) {
      if (!this.of[id] || !bytes.endsWith(this.of[id], end)) break;
      end -= this.of[id].length;
      tokens.set(end, id);
    }
    return tokens;
  }
}
