/** The header of a GGUF file: its settings, and where each tensor lies, checked against the file's size. */
import { messageOf } from '../options';
import { valueLimit } from '../storage/safetensors';
import type { Source } from '../storage/storage';
import { blockFormats } from './blocks';
import { damagedFile, measureHeader } from './extent';

export type Metadata = Record<string, unknown>;

export interface StoredTensor {
  name: string;
  /** Outermost axis first, as everywhere else here. The file lists them the other way round. */
  shape: number[];
  /** GGML's name for its format, such as Q4_K. */
  type: string;
  /** Its first byte in the file. */
  start: number;
}

/** @internal The Node entry point supplies it, since it does not bundle for browsers. */
export const headerLibrary = {
  load: (): Promise<typeof import('@huggingface/gguf', { with: { 'resolution-mode': 'import' }})> =>
    Promise.reject(new Error('GGUF files open only in Node. Load the model there, and save it for the browser.')),
};

const plain = (value: unknown) => (typeof value === 'bigint' ? Number(value) : value);

export async function readHeader(source: Source): Promise<{ metadata: Metadata; tensors: StoredTensor[] }> {
  const { header, strings } = await measureHeader(source);
  const { gguf, GGMLQuantizationType } = await headerLibrary.load();
  // The library asks for ranges of an address. They are answered from the checked bytes, and nothing is fetched.
  const fetch = async (_: unknown, request?: RequestInit) => {
    const [first, last] = new Headers(request?.headers).get('range')?.match(/\d+/g)?.map(Number) ?? [];
    return new Response(header.slice(first, last + 1));
  };
  const parsed = await gguf('https://header.invalid', { fetch }).catch((error) => {
    throw damagedFile(source.path, messageOf(error));
  });
  const metadata = Object.fromEntries(Object.entries(parsed.metadata).map(([key, value]) => [key, plain(value)]));
  for (const { key, index, text } of strings) {
    const list = metadata[key];
    if (Array.isArray(list)) list[index] = text;
  }
  const tensors = parsed.tensorInfos.map(({ name, shape, dtype, offset }) => ({
    name,
    shape: shape.map(Number).reverse(),
    type: GGMLQuantizationType[dtype] ?? `number ${dtype}`,
    start: Number(parsed.tensorDataOffset + offset),
  }));
  return { metadata, tensors: tensors.sort((a, b) => a.start - b.start) };
}

export const sizeOf = ({ shape }: StoredTensor) => shape.reduce((a, b) => a * b, 1);

/** Refuses tensors that cannot be decoded, or that do not lie one after another within the file. */
export function checkTensors({ path, size }: Source, tensors: readonly StoredTensor[], alignment: number): void {
  let end: number | undefined;
  for (const tensor of tensors) {
    const { name, shape, type, start } = tensor;
    if (!Object.hasOwn(blockFormats, type)) {
      throw new Error(
        `${path}: "${name}" has the type ${type}. Only ${Object.keys(blockFormats).join(', ')} can be read, so download the model in one of those.`,
      );
    }
    const { values, bytes } = blockFormats[type];
    if (sizeOf(tensor) === 0 || (shape.at(-1) ?? 1) % values !== 0)
      throw damagedFile(path, `"${name}" has the shape [${shape}], whose rows are not whole blocks of ${type}`);
    // Only padding lies between tensors, so anything else means a wrong type, shape or offset.
    if (start % alignment !== 0 || (end !== undefined && (start < end || start - end >= alignment)))
      throw damagedFile(path, `"${name}" does not start where the tensor before it ends`);
    end = start + (sizeOf(tensor) / values) * bytes;
    if (end > size) throw damagedFile(path, `it has ${size} bytes, but "${name}" ends at ${end}`);
    if (sizeOf(tensor) >= valueLimit)
      throw new Error(`${path}: "${name}" has ${sizeOf(tensor)} values; it must have fewer than 2^30.`);
  }
  if (end !== undefined && size - end >= alignment)
    throw damagedFile(path, `it has ${size} bytes, but its last tensor ends at ${end}`);
}
