import { mix32 } from './random';

/** A 64-bit hash for telling data sets apart. It detects mistakes and is not cryptographic. */
export class Hash {
  private low = 0x243f6a88;
  private high = 0x13198a2e;

  /** Adds 32-bit numbers, and how many there are. */
  words(words: ArrayLike<number>): this {
    this.add(words.length);
    for (let i = 0; i < words.length; i++) this.add(words[i]);
    return this;
  }

  /** Adds floats by their bits. */
  floats({ buffer, byteOffset, byteLength }: Float32Array | Float64Array): this {
    return this.words(new Int32Array(buffer, byteOffset, byteLength / 4));
  }

  text(text: string): this {
    this.add(text.length);
    for (let i = 0; i < text.length; i++) this.add(text.charCodeAt(i));
    return this;
  }

  hex(): string {
    return [this.high, this.low].map((word) => word.toString(16).padStart(8, '0')).join('');
  }

  private add(word: number): void {
    this.low = mix32(this.low ^ word);
    this.high = mix32(this.high + this.low + word);
  }
}
