/**
 * The `native` backend: the stock `cpu` backend with pooled storage. This is the only file that knows its insides.
 *
 * A pooled array belongs to one tensor and never gets out: `dataSync()` receives a copy, and so does a new tensor that
 * a stock kernel builds on part of it. That is what makes it safe to recycle, or to write in place.
 */
import type { Packed } from '../../data/packed/formats';
import type { CompactBackend } from '../compact';
import { copyOf } from '../spare';
import * as tf from '../tf';
import { type Addon, type AddonArguments, loadAddon } from './addon';
import { BufferPool } from './buffer-pool';
import { type Compact, fromPanels, type Panels, sizeOf, toPanels, widen } from './compact';

type Values = Parameters<tf.KernelBackend['write']>[0];
type DataId = tf.TensorInfo['dataId'];

interface CpuBackend extends tf.KernelBackend {
  data: tf.DataStorage<{ values: Values; refCount: number; compact?: Compact; pooled?: boolean }>;
  /** While true, the next write prints an advertisement for tfjs-node. */
  firstUse: boolean;
}

// The tfjs bundle does not export this class, and importing its package could bring in a second copy of tfjs-core.
const CpuBackend = (tf.findBackendFactory('cpu')() as tf.KernelBackend).constructor as new () => CpuBackend;

const isTensor = (value: unknown): value is tf.TensorInfo =>
  typeof value === 'object' && value !== null && 'dataId' in value;

export class NativeBackend extends CpuBackend implements CompactBackend {
  readonly addon: Addon = loadAddon();
  private readonly pool = new BufferPool(this.addon);
  override firstUse = false;
  /** How many tensors have left for another backend. One that comes back has its old id and new storage. */
  moves = 0;

  /** A new tensor with arbitrary contents. */
  allocate(shape: number[], dtype: tf.DataType = 'float32'): tf.TensorInfo {
    const size = tf.util.sizeFromShape(shape);
    if (size >= 2 ** 31)
      throw new Error(`A tensor must have fewer than 2^31 elements, but [${shape}] has ${size}. Use a smaller batch.`);
    const values = dtype === 'float32' ? this.pool.take(size) : new (dtype === 'bool' ? Uint8Array : Int32Array)(size);
    const dataId = super.write(values, shape, dtype);
    this.data.get(dataId).pooled = dtype === 'float32' && this.pool.pools(size);
    return { dataId, shape, dtype };
  }

  /** Whether JavaScript has copied so many values before the addon could be told how. */
  copiesSooner(size: number): boolean {
    return size <= 512;
  }

  /** A new tensor on the same memory, for a kernel that finds its input already in the order of its output. */
  reshaped(tensor: tf.TensorInfo, shape: number[]): tf.TensorInfo {
    if (tf.util.sizeFromShape(shape) !== tf.util.sizeFromShape(tensor.shape)) {
      throw new Error(`A tensor of shape [${tensor.shape}] cannot be arranged as [${shape}].`);
    }
    this.incRef(tensor.dataId);
    return { dataId: tensor.dataId, shape, dtype: tensor.dtype };
  }

  /** The tensor's own storage, valid until the kernel returns. */
  values({ dataId, dtype }: tf.TensorInfo): tf.TypedArray {
    const { values } = this.data.get(dataId);
    const ready = dtype === 'bool' || (dtype === 'float32' && values instanceof Float32Array);
    return (ready ? values : tf.util.convertBackendValuesAndArrayBuffer(values, dtype)) as tf.TypedArray;
  }

  /** Runs a function of the addon on the union of `parts`, passing each tensor as its storage, widened if need be. */
  call(name: string, ...parts: (object | undefined)[]): void {
    const plain: AddonArguments = Object.assign({}, ...parts);
    const borrowed: Float32Array[] = [];
    try {
      for (const key in plain) {
        const value = plain[key];
        if (!isTensor(value)) continue;
        const { compact } = this.data.get(value.dataId);
        if (compact) borrowed.push(widen(this.addon, compact, this.pool.take(sizeOf(compact))));
        plain[key] = compact ? borrowed.at(-1) : this.values(value);
      }
      this.addon.call(name, plain);
    } finally {
      for (const values of borrowed) this.pool.release(values);
    }
  }

  /** Whether nothing but this one tensor can see its memory. */
  isExclusive({ dataId }: tf.TensorInfo): boolean {
    const entry = this.data.get(dataId);
    return entry.refCount === 1 && Boolean(entry.compact || entry.pooled);
  }

  /** The storage of a quantised matrix, unless this tensor sees it in another shape. */
  panels({ dataId, shape }: tf.TensorInfo): Panels | undefined {
    const compact = this.compactOf(dataId);
    return compact && 'rows' in compact && shape.length === 2 && shape[0] === compact.rows ? compact : undefined;
  }

  /** The storage of a tensor in float16. */
  halves({ dataId }: tf.TensorInfo): Uint16Array | undefined {
    const compact = this.compactOf(dataId);
    return compact && 'halves' in compact ? compact.halves : undefined;
  }

  /** `halves` or else `values`, for floats. */
  storage({ dataId }: tf.TensorInfo): Values | Uint16Array {
    const entry = this.data.get(dataId);
    return entry.compact && 'halves' in entry.compact ? entry.compact.halves : entry.values;
  }

  writePacked(packed: Packed, shape: number[]): tf.TensorInfo {
    return this.writeCompact(toPanels(this.addon, packed, shape), shape);
  }

  packedFormat(tensor: tf.TensorInfo) {
    return this.panels(tensor)?.format;
  }

  readPacked(tensor: tf.TensorInfo): Packed | undefined {
    const panels = this.panels(tensor);
    return panels && fromPanels(this.addon, panels);
  }

  halved(x: tf.TensorInfo): tf.TensorInfo {
    const halves = new Uint16Array(tf.util.sizeFromShape(x.shape));
    this.call('narrow', { x, rows: 1, n: halves.length, width: halves.length, at: 0, out: halves });
    return this.writeCompact({ halves }, x.shape);
  }

  copyIfShared(x: tf.TensorInfo): tf.TensorInfo | undefined {
    if (this.isExclusive(x)) return undefined;
    if (this.halves(x)) return this.halved(x);
    const copy = this.allocate(x.shape);
    this.values(copy).set(this.values(x));
    return copy;
  }

  override write(values: Values, shape: number[], dtype: tf.DataType): DataId {
    return super.write(this.pool.mayShare(values) ? values.slice() : values, shape, dtype);
  }

  override readSync(dataId: DataId): Values {
    const values = super.readSync(dataId);
    return this.data.get(dataId).pooled ? copyOf(values as Float32Array) : values;
  }

  override disposeData(dataId: DataId, force?: boolean): boolean {
    const entry = this.data.has(dataId) ? this.data.get(dataId) : undefined;
    const gone = super.disposeData(dataId, force);
    if (force) this.moves++;
    if (gone && entry?.pooled) this.pool.release(entry.values as Float32Array);
    return gone;
  }

  override dispose(): void {
    this.pool.clear();
  }

  /** Unlike `data.get`, it does not fetch a tensor from another backend. */
  private compactOf(dataId: DataId): Compact | undefined {
    return this.data.has(dataId) ? this.data.get(dataId).compact : undefined;
  }

  /** Stock kernels read `values` directly, and so get a widened copy. */
  private writeCompact(compact: Compact, shape: number[]): tf.TensorInfo {
    const dataId = super.write(new Float32Array(), shape, 'float32');
    const entry = Object.assign(this.data.get(dataId), { compact });
    const get = () => widen(this.addon, compact, new Float32Array(sizeOf(compact)));
    Object.defineProperty(entry, 'values', { get });
    return { dataId, shape, dtype: 'float32' };
  }
}
