/** The one place that touches the insides of tfjs's WebGPU backend. Our dispatches join its command stream. */

import type { WebGPUBackend } from '@tensorflow/tfjs-backend-webgpu';
import { messageOf } from '../../data/options';
import * as tf from '../tf';
import { assemble, type Binding, lanesOf, type Program, uniformsOf } from './program';

/** The backend with the private members that we use, as they are in tfjs 4.22. */
type Backend = Omit<WebGPUBackend, 'bufferManager'> & {
  commandEncoder: GPUCommandEncoder;
  computePassEncoder: GPUComputePassEncoder | null;
  commandQueueOwnedIds: WeakSet<object>;
  dispatchCountInPass: number;
  uniformPendingDisposal: GPUBuffer[];
  bufferManager: Pick<WebGPUBackend['bufferManager'], 'acquireBuffer' | 'numBytesUsed' | 'numBytesAllocated'> & {
    freeBuffers: Map<string, GPUBuffer[]>;
    numFreeBuffers: number;
  };
};

const maxBindings = 8;
const maxGroups = 65535;
const errorFilters = ['validation', 'out-of-memory', 'internal'] as const;
const mebibytes = (bytes: number) => `${Math.ceil(bytes / 2 ** 20)} MiB`;
const attached = new WeakMap<object, Gpu>();

export class Gpu {
  /** The first thing that went wrong. WebGPU then skips whole batches of work, so no later result can be trusted. */
  failure?: string;
  private readonly pipelines = new Map<string, { pipeline: GPUComputePipeline; layout: GPUBindGroupLayout }>();
  private checked: Promise<unknown> = Promise.resolve();
  private peakBytes = 0;

  static of(backend: unknown): Gpu {
    const gpu = attached.get(backend as Backend) ?? new Gpu(backend as Backend);
    attached.set(backend as Backend, gpu);
    return gpu;
  }

  private constructor(private readonly backend: Backend) {
    const { getBufferData, read, readSync, submitQueue, uploadToGPU, device } = backend;
    device.lost.then(({ message }) => {
      this.failure ??= `the device was lost (${message.trim()})`;
    });
    for (const filter of errorFilters) device.pushErrorScope(filter);

    backend.getBufferData = async (buffer) => {
      this.throwIfFailed();
      const [data] = await Promise.allSettled([getBufferData.call(backend, buffer), this.collectErrors()]);
      if (data.status === 'rejected') this.failure ??= `a read failed (${messageOf(data.reason)})`;
      this.throwIfFailed();
      return (data as PromiseFulfilledResult<ArrayBuffer>).value;
    };
    // A read holds its tensor, which might otherwise be freed, or written in place, before the values arrive.
    backend.read = (dataId) => {
      if (!backend.tensorMap.has(dataId) || backend.tensorMap.get(dataId).values) return read.call(backend, dataId);
      backend.incRef(dataId);
      return read.call(backend, dataId).finally(() => {
        if (backend.disposeData(dataId)) tf.engine().removeDataId(dataId, backend as unknown as tf.KernelBackend);
      });
    };
    backend.readSync = (dataId) => {
      const { values, resource } = backend.tensorMap.get(dataId);
      if (!values && resource) {
        this.throwIfFailed();
        if (typeof OffscreenCanvas === 'undefined') {
          throw new Error(
            'A tensor on the webgpu backend cannot be read synchronously, or used on another backend, in Node. ' +
              'Call `await tensor.data()` first.',
          );
        }
      }
      return readSync.call(backend, dataId);
    };
    backend.uploadToGPU = (dataId) => {
      const { resource, shape } = backend.tensorMap.get(dataId);
      if (resource) return;
      this.checkSize(shape);
      uploadToGPU.call(backend, dataId);
    };
    backend.submitQueue = () => {
      this.peakBytes = Math.max(this.peakBytes, backend.bufferManager.numBytesUsed);
      submitQueue.call(backend);
      this.trimPool();
    };
  }

  /** A tensor with arbitrary contents: an output or a scratch buffer. */
  output(shape: number[], dtype: 'float32' | 'int32' | 'bool' = 'float32'): tf.Tensor {
    const values = shape.includes(0) ? tf.util.getTypedArrayFromDType(dtype, 0) : undefined;
    return tf.engine().makeTensorFromTensorInfo(this.backend.makeTensorInfo(shape, dtype, values));
  }

  /** A tensor of zeros, cleared on the device. */
  zeros(shape: number[], dtype: 'float32' | 'int32' = 'float32'): tf.Tensor {
    const tensor = this.output(shape, dtype);
    if (tensor.size === 0) return tensor;
    const buffer = this.bufferOf(tensor);
    this.encoder().clearBuffer(buffer);
    return tensor;
  }

  /** A tensor with the values of `x` that a program may write: its own memory if nothing else holds that, else a copy. */
  reuse(given: tf.Tensor): tf.Tensor {
    const x = this.asDeclared(given);
    const { refCount, external } = this.backend.tensorMap.get(x.dataId);
    if (x.size === 0 || (refCount === 1 && !external)) return tf.clone(x);
    const copy = this.output(x.shape, x.dtype as 'float32');
    this.copy(x, 0, copy, 0, x.size);
    return copy;
  }

  /** Copies `count` elements into a new output, with no dispatch. */
  copy(from: tf.Tensor, start: number, to: tf.Tensor, at: number, count: number): void {
    if (count === 0) return;
    const [source, destination] = [this.bufferOf(this.asDeclared(from)), this.bufferOf(to)];
    this.encoder().copyBufferToBuffer(source, 4 * start, destination, 4 * at, 4 * count);
  }

  run(program: Program): void {
    this.throwIfFailed();
    const groups = 'groups' in program ? program.groups : Math.ceil(program.threads / lanesOf(program));
    if (groups === 0) return;
    const { backend } = this;
    const { source, bindings } = assemble(program);
    for (const binding of bindings) if (!binding.writable) binding.tensor = this.asDeclared(binding.tensor);
    const { pipeline, layout } = this.pipelines.get(source) ?? this.compile(program.name, source, bindings);

    const data = uniformsOf(program);
    const uniforms = this.borrow(data.byteLength, GPUBufferUsage.COPY_DST | GPUBufferUsage.UNIFORM);
    backend.queue.writeBuffer(uniforms, 0, data);
    const buffers = bindings.map(({ tensor, writable }) => {
      // WebGPU cannot bind an empty buffer.
      if (tensor.size === 0) return this.borrow(4, GPUBufferUsage.STORAGE);
      const buffer = this.bufferOf(tensor);
      // tfjs keeps what it last read, and would return that again.
      if (writable) Object.assign(backend.tensorMap.get(tensor.dataId), { values: null });
      return buffer;
    });
    const entries = [uniforms, ...buffers].map((buffer, binding) => ({ binding, resource: { buffer } }));

    backend.ensureCommandEncoderReady();
    backend.computePassEncoder ??= backend.commandEncoder.beginComputePass();
    backend.computePassEncoder.setPipeline(pipeline);
    backend.computePassEncoder.setBindGroup(
      0,
      backend.device.createBindGroup({ label: program.name, layout, entries }),
    );
    const rows = Math.ceil(groups / maxGroups);
    backend.computePassEncoder.dispatchWorkgroups(Math.ceil(groups / rows), rows);
    if (++backend.dispatchCountInPass >= tf.env().getNumber('WEBGPU_DEFERRED_SUBMIT_BATCH_SIZE')) {
      backend.endComputePassEncoder();
      backend.submitQueue();
    }
  }

  /** tfjs casts whole numbers to float32 by relabelling the tensor, and leaves whole numbers in its buffer. */
  private asDeclared(x: tf.Tensor): tf.Tensor {
    if (x.dtype !== 'float32' || this.backend.tensorMap.get(x.dataId).dtype === 'float32') return x;
    const out = this.output(x.shape);
    this.backend.incRef(x.dataId);
    const whole = tf.engine().makeTensorFromTensorInfo({ dataId: x.dataId, shape: x.shape, dtype: 'int32' });
    const code = 'fn main(i: i32) { out[i] = f32(whole[i]); }';
    this.run({ name: 'toFloat', read: { whole }, write: { out }, threads: x.size, code });
    return out;
  }

  private compile(label: string, code: string, bindings: Binding[]) {
    if (bindings.length > maxBindings) {
      throw new Error(`The WebGPU program ${label} binds ${bindings.length} tensors, but the limit is ${maxBindings}.`);
    }
    const { device } = this.backend;
    const types = bindings.map(({ writable }): GPUBufferBindingType => (writable ? 'storage' : 'read-only-storage'));
    // An automatic layout would leave out any binding that the code happens not to use.
    const layout = device.createBindGroupLayout({
      entries: ['uniform' as const, ...types].map((type, binding) => ({
        binding,
        visibility: GPUShaderStage.COMPUTE,
        buffer: { type },
      })),
    });
    const pipeline = device.createComputePipeline({
      label,
      layout: device.createPipelineLayout({ bindGroupLayouts: [layout] }),
      compute: { module: device.createShaderModule({ label, code }), entryPoint: 'entryPoint' },
    });
    this.pipelines.set(code, { pipeline, layout });
    return { pipeline, layout };
  }

  /** The tensor's buffer, uploaded if need be, and kept from reuse until the commands so far have been submitted. */
  private bufferOf({ dataId }: tf.Tensor): GPUBuffer {
    this.backend.uploadToGPU(dataId);
    this.backend.commandQueueOwnedIds.add(dataId);
    return this.backend.tensorMap.get(dataId).resource as GPUBuffer;
  }

  /** A buffer that goes back to the pool at the next submission. */
  private borrow(bytes: number, usage: number): GPUBuffer {
    const buffer = this.backend.bufferManager.acquireBuffer(bytes, usage);
    this.backend.uniformPendingDisposal.push(buffer);
    return buffer;
  }

  private encoder(): GPUCommandEncoder {
    this.backend.ensureCommandEncoderReady();
    this.backend.endComputePassEncoder();
    return this.backend.commandEncoder;
  }

  private checkSize(shape: number[]): void {
    const { maxStorageBufferBindingSize, maxBufferSize } = this.backend.device.limits;
    const limit = Math.min(maxStorageBufferBindingSize, maxBufferSize);
    const bytes = 4 * tf.util.sizeFromShape(shape);
    if (bytes <= limit) return;
    throw new Error(
      `A tensor of shape [${shape.join(', ')}] takes ${mebibytes(bytes)}, but this GPU allows ${mebibytes(limit)} ` +
        'for one. Use a smaller batch, length or model, or another backend.',
    );
  }

  /** tfjs pools buffers by exact size and never frees one, so batches of varying length would fill the device. */
  private trimPool(): void {
    const pool = this.backend.bufferManager;
    if (pool.numBytesAllocated - pool.numBytesUsed <= Math.max(2 ** 28, 2 * this.peakBytes)) return;
    for (const buffers of pool.freeBuffers.values()) for (const buffer of buffers.splice(0)) buffer.destroy();
    pool.numFreeBuffers = 0;
    pool.numBytesAllocated = pool.numBytesUsed;
  }

  /** Resolves once every error so far is known. Unlike `uncapturederror` events, scopes are ordered with the work. */
  private collectErrors(): Promise<unknown> {
    const { device } = this.backend;
    const scopes = errorFilters.map(() => device.popErrorScope());
    for (const filter of errorFilters) device.pushErrorScope(filter);
    this.checked = Promise.allSettled([this.checked, ...scopes]).then(async () => {
      for (const error of await Promise.all(scopes)) this.failure ??= error?.message.trim();
    });
    return this.checked;
  }

  private throwIfFailed(): void {
    if (this.failure === undefined) return;
    throw new Error(
      `WebGPU failed: ${this.failure}\nIts tensors are lost. Call useBackend('webgpu') to start again on a new device.`,
    );
  }
}
