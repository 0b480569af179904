/** A GGUF model on disk, in one file or in numbered parts. */
import { basename, dirname } from 'node:path';
import { nodeStorage } from '../storage/node';
import type { HostTensors } from '../storage/safetensors';
import type { Source } from '../storage/storage';
import { blockFormats, decodeBlocks } from './blocks';
import { damagedFile } from './extent';
import { checkTensors, type Metadata, readHeader, type StoredTensor, sizeOf } from './header';

export interface GgufFile {
  metadata: Metadata;
  /** Every tensor's shape, with no values. */
  shapes(): HostTensors;
  /** The tensors that `wanted` accepts, as float32. */
  read(wanted: (name: string) => boolean): Promise<HostTensors>;
}

async function withSource<T>(path: string, use: (source: Source) => Promise<T>): Promise<T> {
  const result = await nodeStorage.withFile(dirname(path), basename(path), use);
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

async function readValues(source: Source, tensor: StoredTensor, buffer: Uint8Array): Promise<Float32Array> {
  const format = blockFormats[tensor.type];
  const values = new Float32Array(sizeOf(tensor));
  if (tensor.type === 'F32') {
    await source.read(new Uint8Array(values.buffer), tensor.start);
    return values;
  }
  const [blocks, step] = [values.length / format.values, Math.floor(buffer.length / format.bytes)];
  for (let block = 0; block < blocks; block += step) {
    const bytes = buffer.subarray(0, Math.min(step, blocks - block) * format.bytes);
    await source.read(bytes, tensor.start + block * format.bytes);
    decodeBlocks(format, bytes, values.subarray(block * format.values));
  }
  return values;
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
    shapes: () => new Map([...all].map(([name, { shape }]) => [name, { shape, values: new Float32Array() }])),
    async read(wanted) {
      const [result, buffer]: [HostTensors, Uint8Array] = [new Map(), new Uint8Array(bytesAtOnce)];
      for (const part of parts) {
        await withSource(part.path, async (source) => {
          for (const tensor of part.tensors.filter(({ name }) => wanted(name)))
            result.set(tensor.name, { shape: tensor.shape, values: await readValues(source, tensor, buffer) });
          return result;
        });
      }
      return result;
    },
  };
}
