/** Bytes to text, a block at a time. Every reader decodes here, so that all of them accept the same encodings. */

export interface DecodeOptions {
  /** A label that `TextDecoder` knows, such as `shift_jis`. Default: detected. A byte-order mark overrides it. */
  encoding?: string;
  /** Starts each error message, usually the file's name. */
  source: string;
}

type BlockDecoder = (bytes: Uint8Array, last: boolean) => string;

/** Blocks have one size however the bytes arrive, so that a file, a pipe and an archive are judged alike. */
export const BLOCK_BYTES = 2 ** 16;
const SAMPLE_BYTES = 4096;

const BYTE_ORDER_MARKS = [
  ['\xef\xbb\xbf', 'utf-8'],
  ['\xff\xfe', 'utf-16le'],
  ['\xfe\xff', 'utf-16be'],
] as const;

/** How the formats start that load.ts opens before any text is decoded. */
export const MAGIC = { gzip: '\x1f\x8b', zip: 'PK\x03\x04', parquet: 'PAR1\x15' };

const OTHER_FORMATS = [
  [MAGIC.gzip, 'a gzip file. Decompress it first, or load it by its path'],
  [MAGIC.zip, 'a zip archive or an Excel workbook. Unpack it, or export it as CSV'],
  [MAGIC.parquet, 'a Parquet file. Load it by its path, or export it as CSV'],
  ['\xfd7zXZ\0', 'an xz file. Decompress it first'],
  ['\x28\xb5\x2f\xfd', 'a Zstandard file. Decompress it first'],
  ['\xd0\xcf\x11\xe0', 'an Excel or Word file. Export it as CSV or plain text'],
  ['%PDF-', 'a PDF file. Export it as plain text'],
  ['\xff\xfe\0\0', 'UTF-32 text. Save it as UTF-8'],
  ['\0\0\xfe\xff', 'UTF-32 text. Save it as UTF-8'],
] as const;

/** What bytes 0x80 to 0x9f mean in Windows-1252, the only place where it differs from Latin-1. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/** Whether the bytes at `offset` are the character codes of `magic`. */
export function hasMagic(bytes: Uint8Array, magic: string, offset = 0): boolean {
  return String.fromCharCode(...bytes.subarray(offset, offset + magic.length)) === magic;
}

/** The parts in one new array. */
export function concatenate(parts: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(parts.reduce((length, part) => length + part.length, 0));
  for (let i = 0, at = 0; i < parts.length; at += parts[i++].length) whole.set(parts[i], at);
  return whole;
}

/** The number of line ends from `start` up to `end`. */
export function countLines(text: string, start = 0, end = text.length): number {
  let count = 0;
  for (let at = text.indexOf('\n', start); at >= 0 && at < end; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

/**
 * Decodes a text file and removes its byte-order mark. Without a mark or an `encoding`, the bytes are read as UTF-16
 * if they look like it, else as UTF-8 if they are valid, else as Windows-1252, which covers Latin-1. It throws if they
 * are binary data, are not valid in their encoding, or seem to be in another legacy code page.
 */
export class Decoder {
  private readonly block = new Uint8Array(BLOCK_BYTES);
  private filled = 0;
  private decode?: BlockDecoder;

  constructor(
    private readonly options: DecodeOptions,
    private readonly emit: (text: string) => void,
  ) {}

  push(bytes: Uint8Array): void {
    for (let at = 0; at < bytes.length; ) {
      const part = bytes.subarray(at, at + BLOCK_BYTES - this.filled);
      this.block.set(part, this.filled);
      this.filled += part.length;
      at += part.length;
      if (this.filled === BLOCK_BYTES) this.flush(false);
    }
  }

  end(): void {
    this.flush(true);
  }

  private flush(last: boolean): void {
    const bytes = this.block.subarray(0, this.filled);
    this.filled = 0;
    this.decode ??= chooseDecoder(bytes.subarray(0, SAMPLE_BYTES), this.options);
    this.emit(this.decode(bytes, last));
  }
}

/** What `Decoder` makes of a whole file. */
export function decodeText(bytes: Uint8Array, options: Partial<DecodeOptions> = {}): string {
  const pieces: string[] = [];
  const decoder = new Decoder({ source: 'The input', ...options }, (text) => pieces.push(text));
  decoder.push(bytes);
  decoder.end();
  return pieces.join('');
}

function chooseDecoder(sample: Uint8Array, { source, encoding: given }: DecodeOptions): BlockDecoder {
  const other = OTHER_FORMATS.find(([magic]) => hasMagic(sample, magic));
  if (other) throw new Error(`${source} is ${other[1]}.`);
  if (hasMagic(sample, 'ustar', 257) && sample.includes(0)) throw new Error(`${source} is a tar archive. Unpack it.`);

  const encoding = BYTE_ORDER_MARKS.find(([mark]) => hasMagic(sample, mark))?.[1] ?? given ?? unmarkedUtf16(sample);
  const decode = encoding === undefined ? unmarkedDecoder(source) : namedDecoder(encoding, source);
  if (!looksBinary(new TextDecoder(encoding).decode(sample))) return decode;
  throw new Error(`${source} holds binary data, not text. Export it as CSV or plain text, in UTF-8.`);
}

function namedDecoder(encoding: string, source: string): BlockDecoder {
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(encoding, { fatal: true });
  } catch {
    throw new Error(`${source}: unknown "encoding" "${encoding}". Use a name such as utf-8, utf-16le or windows-1252.`);
  }
  return (bytes, last) => {
    let text: string;
    try {
      text = decoder.decode(bytes, { stream: !last });
    } catch {
      throw new Error(`${source} is not valid ${decoder.encoding}. It may be cut off, or need another "encoding".`);
    }
    // Several Node releases decode Windows-1252 as Latin-1, which turns quotation marks into control characters.
    if (decoder.encoding !== 'windows-1252') return text;
    return text.replace(/[\x80-\x9f]/g, (character) => WINDOWS_1252[character.charCodeAt(0) - 0x80]);
  };
}

/** UTF-8 and Windows-1252 agree on ASCII, so the choice waits for the first block that holds anything else. */
function unmarkedDecoder(source: string): BlockDecoder {
  const lenient = new TextDecoder('utf-8', { ignoreBOM: true });
  let unfinished = new Uint8Array();
  let line = 1;
  let isUtf8 = false;
  let legacy: BlockDecoder | undefined;
  let validLead = 0;

  return (block, last) => {
    const joined = unfinished.length === 0 ? block : concatenate([unfinished, block]);
    const bytes = last ? joined : joined.subarray(0, lastCharacterStart(joined));
    unfinished = joined.slice(bytes.length);
    const text = lenient.decode(bytes);
    if (!legacy && (!text.includes('\ufffd') || isValidUtf8(bytes))) {
      isUtf8 ||= text.length < bytes.length;
      line += countLines(text);
      return text;
    }
    if (!legacy) line += countLines(text, 0, text.indexOf('\ufffd'));
    // Legacy text is almost never valid UTF-8 by chance. Falling back on damaged UTF-8 would garble every accent.
    for (const [character] of text.matchAll(/[\x80-\uffff]/g)) validLead += character === '\ufffd' ? -1 : 1;
    if (isUtf8 || validLead >= 0) {
      throw new Error(
        `${source} is mostly UTF-8, but line ${line} is not. Repair that line, or set "encoding" if the file uses another.`,
      );
    }
    legacy ??= westernDecoder(source);
    return legacy(bytes, last);
  };
}

/** Where a UTF-8 character starts that the end of the bytes may cut short, or else their length. */
function lastCharacterStart(bytes: Uint8Array): number {
  for (let at = bytes.length - 1; at >= bytes.length - 3 && bytes[at] > 0x7f; at--) if (bytes[at] >= 0xc0) return at;
  return bytes.length;
}

function isValidUtf8(bytes: Uint8Array): boolean {
  try {
    new TextDecoder('utf-8', { fatal: true }).decode(bytes);
    return true;
  } catch {
    return false;
  }
}

/** Western text has its accents one or two at a time. Long runs of high bytes mean another script's code page. */
function westernDecoder(source: string): BlockDecoder {
  const decode = namedDecoder('windows-1252', source);
  let high = 0;
  let inLongRuns = 0;
  return (bytes, last) => {
    for (let i = 0, run = 0; i < bytes.length; i++) {
      run = bytes[i] > 0x7f ? run + 1 : 0;
      if (run > 0) high++;
      if (run >= 3) inLongRuns += run === 3 ? 3 : 1;
    }
    if (4 * inLongRuns < high || (!last && high < 100)) return decode(bytes, last);
    throw new Error(
      `${source} is neither UTF-8 nor Western text. Save it as UTF-8, or set "encoding" to its code page, such as ` +
        'windows-1251, gbk, shift_jis or euc-kr.',
    );
  };
}

/** UTF-16 stores each Latin letter, digit and separator with a zero byte, always on the same side. */
function unmarkedUtf16(sample: Uint8Array): string | undefined {
  const zeros = [0, 0];
  for (let i = 0; i < sample.length; i++) if (sample[i] === 0) zeros[i % 2]++;
  const [even, odd] = zeros;
  if (Math.max(even, odd) * 8 < sample.length) return undefined;
  if (odd > 8 * even) return 'utf-16le';
  return even > 8 * odd ? 'utf-16be' : undefined;
}

function looksBinary(sample: string): boolean {
  let controls = 0;
  for (let i = 0; i < sample.length; i++) {
    const code = sample.charCodeAt(i);
    if (code === 0) return true;
    // Tabs and line ends (9 to 13), the DOS end-of-file mark (26) and terminal escapes (27) do occur in text.
    if (code < 9 || (code > 13 && code < 26)) controls++;
  }
  return controls * 20 > sample.length;
}
