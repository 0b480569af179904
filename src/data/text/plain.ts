import { type DecodeOptions, decodeText } from '../table/decode';

/**
 * The text of a file, without a byte-order mark and with `\n` as its only line end, so that a corpus gives the same
 * tokens whichever system saved it.
 * @throws If there is no text.
 */
export function plainText(input: string | Uint8Array, options: DecodeOptions): string {
  const { source = 'The input' } = options;
  const decoded = typeof input === 'string' ? input.replace(/^\ufeff/, '') : decodeText(input, options);
  const text = (decoded.endsWith('\x1a') ? decoded.slice(0, -1) : decoded).replace(/\r\n?/g, '\n');
  if (!/\S/.test(text)) throw new Error(`${source} is empty.`);
  if (text.startsWith('version https://git-lfs')) {
    throw new Error(`${source} is a Git LFS pointer. Run "git lfs pull" to fetch the data.`);
  }
  return text;
}
