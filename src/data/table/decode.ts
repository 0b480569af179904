/** Bytes to text. Every reader decodes here, so that all of them accept the same encodings. */

export interface DecodeOptions {
  /** A label that `TextDecoder` knows, such as `shift_jis`. Default: detected. A byte-order mark overrides it. */
  encoding?: string;
  /** Starts each error message, usually the file's name. */
  source?: string;
}

const SAMPLE_BYTES = 4096;

const BYTE_ORDER_MARKS = [
  ['\xef\xbb\xbf', 'utf-8'],
  ['\xff\xfe', 'utf-16le'],
  ['\xfe\xff', 'utf-16be'],
] as const;

const OTHER_FORMATS = [
  ['\x1f\x8b', 'a gzip file. Decompress it first'],
  ['PK\x03\x04', 'a zip archive or an Excel workbook. Unpack it, or export it as CSV'],
  ['\xd0\xcf\x11\xe0', 'an Excel or Word file. Export it as CSV or plain text'],
  ['PAR1\x15', 'a Parquet file. Export it as CSV'],
  ['%PDF-', 'a PDF file. Export it as plain text'],
  ['\xff\xfe\0\0', 'UTF-32 text. Save it as UTF-8'],
  ['\0\0\xfe\xff', 'UTF-32 text. Save it as UTF-8'],
] as const;

/** What bytes 0x80 to 0x9f mean in Windows-1252, the only place where it differs from Latin-1. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/**
 * Decodes a text file and removes its byte-order mark. Without a mark or an `encoding`, the bytes are read as UTF-16
 * if they look like it, else as UTF-8 if they are valid, else as Windows-1252, which covers Latin-1.
 * @throws If the bytes are binary data, are not valid in their encoding, or seem to be in another legacy code page.
 */
export function decodeText(bytes: Uint8Array, options: DecodeOptions = {}): string {
  const { source = 'The input' } = options;
  const sample = bytes.subarray(0, SAMPLE_BYTES);
  const start = String.fromCharCode(...sample.subarray(0, 8));
  const other = OTHER_FORMATS.find(([magic]) => start.startsWith(magic));
  if (other) throw new Error(`${source} is ${other[1]}.`);

  const marked = BYTE_ORDER_MARKS.find(([mark]) => start.startsWith(mark))?.[1];
  const encoding = marked ?? options.encoding ?? unmarkedUtf16(sample);
  const text = encoding === undefined ? decodeUnmarked(bytes, source) : decodeAs(bytes, encoding, source);
  if (looksBinary(text.slice(0, SAMPLE_BYTES))) throw binaryError(source);
  return text;
}

function decodeAs(bytes: Uint8Array, encoding: string, source: string): string {
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(encoding, { fatal: true });
  } catch {
    throw new Error(`${source}: unknown "encoding" "${encoding}". Use a name such as utf-8, utf-16le or windows-1252.`);
  }
  let text: string;
  try {
    text = decoder.decode(bytes);
  } catch {
    throw new Error(`${source} is not valid ${decoder.encoding}. It may be cut off, or need another "encoding".`);
  }
  // Several Node releases decode Windows-1252 as Latin-1, which turns quotation marks into control characters.
  if (decoder.encoding !== 'windows-1252') return text;
  return text.replace(/[\x80-\x9f]/g, (character) => WINDOWS_1252[character.charCodeAt(0) - 0x80]);
}

function decodeUnmarked(bytes: Uint8Array, source: string): string {
  const text = new TextDecoder().decode(bytes);
  if (!text.includes('\ufffd')) return text;
  if (looksBinary(text.slice(0, SAMPLE_BYTES))) throw binaryError(source);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    // Legacy text is almost never valid UTF-8 by chance. Falling back on damaged UTF-8 would garble every accent.
    let validLead = 0;
    for (let i = 0; i < text.length; i++) {
      const code = text.charCodeAt(i);
      if (code > 0x7f) validLead += code === 0xfffd ? -1 : 1;
    }
    if (validLead < 0) return decodeLegacy(bytes, source);
    const line = text.slice(0, text.indexOf('\ufffd')).split('\n').length;
    throw new Error(
      `${source} is mostly UTF-8, but line ${line} is not. Repair that line, or set "encoding" if the file uses another.`,
    );
  }
}

/** Western text has its accents one or two at a time. Long runs of high bytes mean another script's code page. */
function decodeLegacy(bytes: Uint8Array, source: string): string {
  let high = 0;
  let inLongRuns = 0;
  for (let i = 0, run = 0; i < bytes.length; i++) {
    run = bytes[i] > 0x7f ? run + 1 : 0;
    if (run > 0) high++;
    if (run >= 3) inLongRuns += run === 3 ? 3 : 1;
  }
  if (4 * inLongRuns < high) return decodeAs(bytes, 'windows-1252', source);
  throw new Error(
    `${source} is neither UTF-8 nor Western text. Save it as UTF-8, or set "encoding" to its code page, such as ` +
      'windows-1251, gbk, shift_jis or euc-kr.',
  );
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

function binaryError(source: string): Error {
  return new Error(`${source} holds binary data, not text. Export it as CSV or plain text, in UTF-8.`);
}
