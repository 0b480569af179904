import type { Tokenizer } from '../../data/tokenizers/tokenizer';
import { tryEncode } from './spellings';

/** How many of the last tokens are encoded again when text is added. */
const revisited = 16;
/** How many of those are not trusted, since a tokenizer treats the start of a text differently. */
const runUp = 4;

/** The tokens of a growing text. Each addition encodes only its end again. */
export class Transcript {
  ids: number[] = [];
  /** Where each token starts in the text. */
  private starts: number[] = [];
  private text = '';

  constructor(private readonly tokenizer: Tokenizer) {}

  /** Leaves out the characters that the tokenizer cannot write. */
  add(text: string): void {
    if (text === '' || this.update(this.text + text)) return;
    this.update(this.text + [...text].filter((character) => tryEncode(this.tokenizer, character)).join(''));
  }

  /** Encodes `text` from the token `first` on, and joins the result to the old tokens where both have a boundary. */
  private update(text: string, first = Math.max(0, this.ids.length - revisited)): boolean {
    const from = first > 0 ? this.starts[first] : 0;
    const encoding = tryEncode(this.tokenizer, text.slice(from));
    if (!encoding) return first > 0 && this.update(text, 0);
    const starts = encoding.offsets.map(([start]) => from + start);
    const isJoint = (start: number, i: number) =>
      i >= runUp && start > starts[i - 1] && this.starts.includes(start, first);
    const joint = first > 0 ? starts.findIndex(isJoint) : 0;
    if (joint < 0) return this.update(text, 0);
    const kept = first > 0 ? this.starts.indexOf(starts[joint], first) : 0;
    this.ids = this.ids.slice(0, kept).concat(encoding.ids.slice(joint));
    this.starts = this.starts.slice(0, kept).concat(starts.slice(joint));
    this.text = text;
    return true;
  }
}
