/** A GGUF model, in one file or in numbered parts. */
import { decodeBlocks, packedBytes } from '../packed/formats';
import type { HostTensor, HostTensors } from '../storage/safetensors';
import { type Source, storage } from '../storage/storage';
import { blockFormats } from './blocks';
import { damagedFile } from './extent';
import { checkTensors, type Metadata, readHeader, type StoredTensor, sizeOf } from './header';

type Choice = (name: string) => boolean;

export interface GgufFile {
  metadata: Metadata;
  /** Every tensor's shape, with no values. The quantised matrices that `keep` accepts have their format too. */
  shapes(keep?: Choice): HostTensors;
  /** The tensors that `wanted` accepts: as float32, but for the quantised matrices that `keep` accepts. */
  read(wanted: Choice, keep?: Choice): Promise<HostTensors>;
}

async function withSource<T>(path: string, use: (source: Source) => Promise<T>): Promise<T> {
  const result = await storage(path).withFile(...storage(path).parted(path), use);
  if (result === undefined) throw new Error(`${path} does not exist. Check the path, or download it.`);
  return result;
}

/** The settings alone, whatever the types of the tensors. */
export const readMetadata = async (path: string): Promise<Metadata> => (await withSource(path, readHeader)).metadata;

const openPart = (path: string) =>
  withSource(path, async (source) => {
    const header = await readHeader(source);
    checkTensors(source, header.tensors, Number(header.metadata['general.alignment'] ?? 32));
    return { path, ...header };
  });

/** Stored bytes pass through a buffer of about this size, so that loading takes little more than the result. */
const bytesAtOnce = 2 ** 20;

/** A tensor as it will be held, with room for its contents unless it is `empty`. */
function blank(tensor: StoredTensor, keep?: Choice, empty = false): HostTensor {
  const { name, shape, type } = tensor;
  const [format, size] = [blockFormats[type].packedAs, empty ? 0 : sizeOf(tensor)];
  if (!format || shape.length !== 2 || !keep?.(name)) return { shape, values: new Float32Array(size) };
  return { shape, values: new Float32Array(), packed: { format, bytes: new Uint8Array(packedBytes(format, size)) } };
}

async function fill({ values, packed }: HostTensor, source: Source, tensor: StoredTensor, buffer: Uint8Array) {
  const format = blockFormats[tensor.type];
  if (packed ? !format.repack : tensor.type === 'F32')
    return source.read(packed?.bytes ?? new Uint8Array(values.buffer), tensor.start);
  const [blocks, step] = [sizeOf(tensor) / format.values, Math.floor(buffer.length / format.bytes)];
  for (let first = 0; first < blocks; first += step) {
    const bytes = buffer.subarray(0, Math.min(step, blocks - first) * format.bytes);
    await source.read(bytes, tensor.start + first * format.bytes);
    if (!packed) decodeBlocks(format, bytes, values.subarray(first * format.values));
    for (let i = 0; packed && i * format.bytes < bytes.length; i++)
      format.repack?.(bytes, i * format.bytes, packed.bytes, ((first + i) * packed.bytes.length) / blocks);
  }
}

const partName = /-(\d{5})-of-(\d{5})\.gguf$/;

/** Whether this names a part of a split model other than its first. */
export const isLaterPart = (path: string) => Number(partName.exec(path)?.[1]) > 1;

/** Reads and checks every header. @param path For a split model, any of its parts. */
export async function openGguf(path: string): Promise<GgufFile> {
  const total = Number(partName.exec(path)?.[2] ?? 1);
  const parts = [await openPart(path.replace(partName, '-00001-of-$2.gguf'))];
  const [{ metadata }] = parts;
  const stated = metadata['split.count'] || 1;
  if (stated !== total)
    throw new Error(`${path} is a model in ${stated} parts. Keep their names, which end like -00001-of-00002.gguf.`);
  for (let part = 2; part <= total; part++)
    parts.push(await openPart(path.replace(partName, `-${String(part).padStart(5, '0')}-of-$2.gguf`)));

  const all = new Map<string, StoredTensor>();
  for (const tensor of parts.flatMap(({ tensors }) => tensors)) {
    if (all.has(tensor.name)) throw damagedFile(path, `it holds "${tensor.name}" twice`);
    all.set(tensor.name, tensor);
  }
  return {
    metadata,
    shapes: (keep) => new Map([...all].map(([name, tensor]) => [name, blank(tensor, keep, true)])),
    async read(wanted, keep) {
      const [result, buffer]: [HostTensors, Uint8Array] = [new Map(), new Uint8Array(bytesAtOnce)];
      for (const part of parts) {
        await withSource(part.path, async (source) => {
          for (const tensor of part.tensors.filter(({ name }) => wanted(name))) {
            const held = blank(tensor, keep);
            await fill(held, source, tensor, buffer);
            result.set(tensor.name, held);
          }
          return result;
        });
      }
      return result;
    },
  };
}
