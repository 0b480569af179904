/**
 * Tensors that a backend stores in fewer bits. To tfjs they are float32 like any other: the kernels that matter read the
 * compact form, and the rest get the values widened. A backend that cannot do this holds plain floats.
 */
import { type Packed, type PackedName, packedBytes, unpack } from '../data/packed/formats';
import type { HostTensor } from '../data/storage/safetensors';
import * as tf from './tf';

export interface CompactBackend {
  /** Takes over the bytes. */
  writePacked(packed: Packed, shape: number[]): tf.TensorInfo;
  packedFormat(tensor: tf.TensorInfo): PackedName | undefined;
  readPacked(tensor: tf.TensorInfo): Packed | undefined;
  /** A copy in float16. */
  halved(tensor: tf.TensorInfo): tf.TensorInfo;
  copyIfShared(tensor: tf.TensorInfo): tf.TensorInfo | undefined;
}

function compactBackend(): CompactBackend | undefined {
  const backend: object = tf.backend();
  return 'writePacked' in backend ? (backend as CompactBackend) : undefined;
}

export const holdsCompact = () => compactBackend() !== undefined;

/** It may take over the host's arrays. */
export function tensorOf({ shape, values, packed }: HostTensor): tf.Tensor {
  const stored = packed && compactBackend()?.writePacked(packed, shape);
  return stored ? tf.engine().makeTensorFromTensorInfo(stored) : tf.tensor(packed ? unpack(packed) : values, shape);
}

export const formatOf = (tensor: tf.Tensor) => compactBackend()?.packedFormat(tensor);
export const packedOf = (tensor: tf.Tensor) => compactBackend()?.readPacked(tensor);

/** What this many values take on the current backend. */
export const storedBytes = (size: number, format?: PackedName) =>
  format && holdsCompact() ? packedBytes(format, size) : 4 * size;

/** A copy in float16 where the backend has that, and otherwise a clone. It has no gradient. */
export function halved<T extends tf.Tensor>(tensor: T): T {
  const stored = compactBackend()?.halved(tensor);
  return stored ? (tf.engine().makeTensorFromTensorInfo(stored) as T) : tf.clone(tensor);
}

/** A copy in the same precision if anything else can see this tensor's memory, for a caller about to write in place. */
export function copyIfShared<T extends tf.Tensor>(tensor: T): T | undefined {
  const stored = compactBackend()?.copyIfShared(tensor);
  return stored && (tf.engine().makeTensorFromTensorInfo(stored) as T);
}
