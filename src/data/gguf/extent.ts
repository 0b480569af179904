/**
 * A walk over a GGUF header that builds nothing. The library that parses it reads zeros past the end of a file and
 * believes any count up to millions, so it is given only a header whose every length has been checked.
 */
import type { Source } from '../storage/storage';

/** The library's own limit is 50 MB. The largest vocabularies take 15 MB. */
const largestHeader = 46_000_000;
const mostEntries = 65_536;
const mostArrayItems = 4_000_000;

/** The bytes of each type of value, by its number. Strings and arrays state their own. */
const widths = [1, 1, 2, 2, 4, 4, 4, 1, 0, 0, 8, 8, 8];
const [stringType, arrayType] = [8, 9];

export const damagedFile = (path: string, problem: string) =>
  new Error(`${path} is damaged or cut short: ${problem}. Download it again.`);

export interface Extent {
  header: Uint8Array;
  /**
   * Items of arrays that the library would misread. It drops a leading U+FEFF, which makes two tokens of a vocabulary
   * alike, and cuts an array's last string short where its own buffer ends.
   */
  strings: { key: string; index: number; text: string }[];
}

/** Unwinds a walk that has run out of the bytes read so far. */
class NeedsMore extends Error {}

function walk(bytes: Uint8Array, { path, size }: Source): Extent {
  const view = new DataView(bytes.buffer);
  const decoder = new TextDecoder('utf-8', { ignoreBOM: true });
  let [at, items, place] = [8, 0, 'its header'];
  const skip = (length: number) => {
    at += length;
    if (at > size) throw damagedFile(path, `${place} runs past the end of its ${size} bytes`);
    if (at > largestHeader) throw damagedFile(path, `${place} would make the header longer than 46 MB`);
    if (at > bytes.length) throw new NeedsMore();
    return at - length;
  };
  const uint32 = () => view.getUint32(skip(4), true);
  const uint64 = () => uint32() + 2 ** 32 * uint32();
  const count = (what: string, most: number, value = uint64()) => {
    if (value > most) throw damagedFile(path, `${place} claims ${value} ${what}`);
    return value;
  };
  const textFrom = (start: number) => decoder.decode(bytes.subarray(start, at));
  const name = () => textFrom(skip(count('bytes for a name', 65_535)));
  const strings: Extent['strings'] = [];

  const [tensors, keys] = [count('tensors', mostEntries), count('keys', mostEntries)];
  for (let i = 0; i < keys; i++) {
    place = `key ${i} of its header`;
    const key = name();
    place = JSON.stringify(key.slice(0, 80));
    const outer = uint32();
    const isArray = outer === arrayType;
    const type = isArray ? uint32() : outer;
    if (type >= widths.length || type === arrayType) throw damagedFile(path, `${place} has the unknown type ${type}`);
    const length = isArray ? count('items', mostArrayItems - items) : 1;
    items += length;
    skip(length * widths[type]);
    for (let index = 0; type === stringType && index < length; index++) {
      const start = skip(uint64());
      const marked = bytes[start] === 0xef && bytes[start + 1] === 0xbb && bytes[start + 2] === 0xbf;
      if (isArray && (marked || index === length - 1)) strings.push({ key, index, text: textFrom(start) });
    }
  }
  for (let i = 0; i < tensors; i++) {
    place = `the entry of tensor ${i}`;
    name();
    skip(8 * count('axes', 4, uint32()) + 12);
  }
  return { header: bytes.subarray(0, at), strings };
}

async function requireMagic(source: Source): Promise<void> {
  const start = new Uint8Array(8);
  await source.read(start.subarray(0, source.size), 0);
  const [text, version] = [new TextDecoder().decode(start), new DataView(start.buffer).getUint32(4, true)];
  if (text === 'version ')
    throw new Error(`${source.path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its repository.`);
  if (!text.startsWith('GGUF')) {
    throw new Error(
      `${source.path} is not a GGUF file: it does not start with "GGUF". Give a .gguf file, or a model's folder.`,
    );
  }
  if (source.size < 24) throw damagedFile(source.path, 'it is too short to hold a header');
  if (version !== 2 && version !== 3) {
    const kind = version % 2 ** 16 === 0 ? 'is big-endian' : `has GGUF version ${version}`;
    throw new Error(`${source.path} ${kind}. Only little-endian files of versions 2 and 3 can be read.`);
  }
}

export async function measureHeader(source: Source): Promise<Extent> {
  await requireMagic(source);
  for (let length = 2 ** 21; ; length *= 4) {
    const bytes = new Uint8Array(Math.min(length, source.size, largestHeader));
    await source.read(bytes, 0);
    try {
      return walk(bytes, source);
    } catch (error) {
      if (!(error instanceof NeedsMore)) throw error;
    }
  }
}
