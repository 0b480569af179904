/** The safetensors format: an 8-byte length, a JSON header of that length, then little-endian values back to back. */

import { integer } from '../options';
import { isPackedName, type Packed, packedBytes, packedFormats, unpack } from '../packed/formats';
import * as v from '../valibot';
import { halfTable } from './floats';
import { isRecord, parseJson, type Source } from './storage';

export interface HostTensor {
  shape: number[];
  values: Float32Array;
  /** A quantised matrix, whose `values` are then empty. Only a caller that asks for it gets one. */
  packed?: Packed;
}
export type HostTensors = Map<string, HostTensor>;

/** A tensor has fewer values than this: 4 GiB is the most that Node 20 lets one array of bytes hold. */
export const valueLimit = 2 ** 30;
/** The format's own limit. */
const largestHeader = 100_000_000;
const entrySchema = v.object({
  dtype: v.string(),
  shape: v.array(integer(0)),
  data_offsets: v.strictTuple([integer(0), integer(0)]),
});
const widths = new Map([
  ['F32', 4],
  ['F16', 2],
  ['BF16', 2],
]);

/** A quantised matrix is stored as bytes, [rows, bytes of a row], and the metadata names its format under this key. */
const formatKey = (name: string) => `format:${name}`;

const bytesOf = ({ values, packed }: HostTensor) =>
  packed?.bytes ?? new Uint8Array(values.buffer, values.byteOffset, values.byteLength);

export function encodeSafetensors(tensors: HostTensors, given?: Record<string, string>): Uint8Array[] {
  let [end, metadata] = [0, given];
  const entries = [...tensors].map(([name, tensor]) => {
    const [{ shape, packed }, { length }] = [tensor, bytesOf(tensor)];
    end += length;
    if (packed) metadata = { ...metadata, [formatKey(name)]: packed.format };
    const form = packed ? { dtype: 'U8', shape: [shape[0], length / shape[0]] } : { dtype: 'F32', shape };
    return [name, { ...form, data_offsets: [end - length, end] }];
  });
  const json = new TextEncoder().encode(JSON.stringify({ __metadata__: metadata, ...Object.fromEntries(entries) }));
  const header = new Uint8Array(8 + Math.ceil(json.length / 8) * 8).fill(0x20); // spaces align the values
  new DataView(header.buffer).setBigUint64(0, BigInt(header.length - 8), true);
  header.set(json, 8);
  return [header, ...[...tensors.values()].map(bytesOf)];
}

function widen(dtype: string, bytes: Uint8Array): Float32Array {
  if (dtype === 'F32') return new Float32Array(bytes.buffer);
  const narrow = new Uint16Array(bytes.buffer);
  const values = new Float32Array(narrow.length);
  if (dtype === 'BF16') {
    const bits = new Uint32Array(values.buffer);
    for (let i = 0; i < narrow.length; i++) bits[i] = narrow[i] << 16;
  } else {
    const halves = halfTable();
    for (let i = 0; i < narrow.length; i++) values[i] = halves[narrow[i]];
  }
  return values;
}

/** Names tensors to pass over, whatever their type. */
type Skip = (name: string) => boolean;
export type Decode = (source: Source, skip?: Skip) => Promise<HostTensors>;

/** Where each tensor lies, once the whole header has been checked against the file's size. */
async function readHeader(source: Source, skip: Skip = () => false) {
  const damaged = (problem: string) =>
    new Error(`${source.path} is damaged or not a safetensors file: ${problem}. Restore it from a copy.`);
  if (source.size < 8) throw damaged('it is too short to hold a header');
  const prefix = new Uint8Array(8);
  await source.read(prefix, 0);
  if (new TextDecoder().decode(prefix) === 'version ')
    throw new Error(`${source.path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its repository.`);
  const start = 8 + Number(new DataView(prefix.buffer).getBigUint64(0, true));
  if (start > source.size) throw damaged('its header would be longer than the file');
  if (start > largestHeader) throw damaged('its header would be longer than the limit of 100 MB');
  const json = new Uint8Array(start - 8);
  await source.read(json, 8);
  const header = parseJson(json, `The header of ${source.path}`);
  if (!isRecord(header)) throw damaged('its header is not an object');

  const entries = Object.entries(header)
    .filter(([name]) => name !== '__metadata__')
    .map(([name, entry]) => {
      if (!v.is(entrySchema, entry)) throw damaged(`the entry for "${name}" is malformed`);
      const { dtype, shape, data_offsets: offsets } = entry;
      const stated = isRecord(header.__metadata__) && header.__metadata__[formatKey(name)];
      const format = dtype === 'U8' && shape.length === 2 && isPackedName(stated) ? stated : undefined;
      if (format) {
        const blocks = shape[1] / packedFormats[format].bytes;
        if (!Number.isInteger(blocks) || !blocks || !shape[0])
          throw damaged(`"${name}" is not whole blocks of ${format}`);
        shape[1] = blocks * packedFormats[format].values;
      }
      return { name, dtype, format, shape, begin: offsets[0], end: offsets[1] };
    })
    .sort((a, b) => a.begin - b.begin || a.end - b.end);
  let covered = 0;
  for (const { name, dtype, format, shape, begin, end } of entries) {
    if (begin !== covered || end < begin) throw damaged(`"${name}" does not start where the tensor before it ends`);
    covered = end;
    if (skip(name)) continue;
    const width = format ? packedBytes(format, 1) : widths.get(dtype);
    if (!width) throw new Error(`${source.path}: "${name}" has the type ${dtype}. Only F32, F16 and BF16 can be read.`);
    const size = shape.reduce((a, b) => a * b, 1);
    if (size * width !== end - begin) throw damaged(`"${name}" has ${end - begin} bytes for the shape [${shape}]`);
    if (size >= valueLimit)
      throw new Error(`${source.path}: "${name}" has ${size} values; it must have fewer than 2^30.`);
  }
  if (start + covered !== source.size)
    throw damaged(`it has ${source.size} bytes, but its header describes ${start + covered}`);
  return { start, entries: entries.filter(({ name }) => !skip(name)) };
}

const decoder =
  (keepPacked: boolean): Decode =>
  async (source, skip) => {
    const { start, entries } = await readHeader(source, skip);
    const tensors: HostTensors = new Map();
    for (const { name, dtype, format, shape, begin, end } of entries) {
      const bytes = new Uint8Array(end - begin);
      await source.read(bytes, start + begin);
      if (format && keepPacked) tensors.set(name, { shape, values: new Float32Array(), packed: { format, bytes } });
      else tensors.set(name, { shape, values: format ? unpack({ format, bytes }) : widen(dtype, bytes) });
    }
    return tensors;
  };

/** Reads every tensor as float32. */
export const decodeSafetensors = decoder(false);
/** The same, but quantised matrices stay as they are. */
export const decodePacked = decoder(true);

/** Reads the header alone, and gives each tensor its shape, its format if it is quantised, and no values. */
export const decodeShapes: Decode = async (source, skip) => {
  const { entries } = await readHeader(source, skip);
  return new Map(
    entries.map(({ name, shape, format }) => [
      name,
      { shape, values: new Float32Array(), ...(format && { packed: { format, bytes: new Uint8Array() } }) },
    ]),
  );
};
