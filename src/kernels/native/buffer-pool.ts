/** Reuses the memory of disposed tensors: touching a fresh array's pages costs more than most kernels do. */
import type { Addon } from './addon';

/** Up to this many floats, an array lives on the JavaScript heap, where it is cheap to make. */
const onHeap = 16;
/** Below this many, arrays are kept by their exact size: a decoding step takes hundreds, and must find them at once. */
const small = 2048;
const mostOfOneSize = 32;
const idleMilliseconds = 10_000;

/** Sizes go up in steps of about an eighth, so that batches of slightly different lengths share buffers. */
function sizeClass(size: number): number {
  const step = 2 ** (Math.floor(Math.log2(size)) - 3);
  return Math.ceil(size / step) * step;
}

export class BufferPool {
  /** The whole aligned array of every buffer that the pool made. */
  private readonly blocks = new WeakMap<ArrayBufferLike, Float32Array>();
  private readonly idleSmall = new Map<number, Float32Array[]>();
  /** Oldest first. */
  private idle: Float32Array[] = [];
  private idleFloats = 0;
  private liveFloats = 0;
  private peakFloats = 0;
  private usedLately = false;
  private timer?: NodeJS.Timeout;

  constructor(private readonly addon: Addon) {}

  /** An array with arbitrary contents. */
  take(size: number): Float32Array {
    if (size <= onHeap) return new Float32Array(size);
    if (size < small) return this.idleSmall.get(size)?.pop() ?? this.allocate(size);
    const block = this.reuse(size) ?? this.allocate(sizeClass(size));
    this.liveFloats += block.length;
    this.peakFloats = Math.max(this.peakFloats, this.liveFloats);
    this.usedLately = true;
    return block.subarray(0, size);
  }

  /** Whether what `take` gives for this size is the pool's. */
  pools(size: number): boolean {
    return size > onHeap;
  }

  /** Whether these values could be part of a pooled array. A short one is cheaper to copy than to look up. */
  mayShare(values: unknown): values is Float32Array {
    return values instanceof Float32Array && (values.length <= onHeap || this.blocks.has(values.buffer));
  }

  /** Takes back an array that nothing refers to any more. */
  release(values: Float32Array): void {
    const block = this.blocks.get(values.buffer);
    if (!block) return;
    if (block.length < small) {
      const alike = this.idleSmall.get(block.length);
      if (!alike) this.idleSmall.set(block.length, [block]);
      else if (alike.length < mostOfOneSize) alike.push(block);
      return;
    }
    this.liveFloats -= block.length;
    this.idleFloats += block.length;
    this.idle.push(block);
    while (this.idleFloats > 1.5 * this.peakFloats) this.idleFloats -= this.idle.shift()?.length ?? 0;
    this.timer ??= setInterval(() => {
      if (!this.usedLately) this.clear();
      this.usedLately = false;
    }, idleMilliseconds).unref();
  }

  /** Leaves all idle buffers to the garbage collector. */
  clear(): void {
    this.idleSmall.clear();
    this.idle = [];
    this.idleFloats = 0;
    this.peakFloats = this.liveFloats;
    clearInterval(this.timer);
    this.timer = undefined;
  }

  /** The most recently released buffer that fits well, since it is the likeliest to be in cache. */
  private reuse(size: number): Float32Array | undefined {
    const index = this.idle.findLastIndex(({ length }) => length >= size && length <= 1.5 * size);
    if (index < 0) return undefined;
    const [block] = this.idle.splice(index, 1);
    this.idleFloats -= block.length;
    return block;
  }

  private allocate(size: number): Float32Array {
    const buffer = new Float32Array(size + 16);
    const out = new Int32Array(1);
    this.addon.call('alignedStart', { buffer: buffer.subarray(0, 2 ** 30), out });
    const block = buffer.subarray(out[0], out[0] + size);
    this.blocks.set(buffer.buffer, block);
    return block;
  }
}
