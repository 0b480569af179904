/** What a token sees, which a stream and a single pass must agree on. */
import type { SADAConfig } from './options';

export interface View {
  /** The tokens before this one have left the window. The sinks among them stay in the cache. */
  gone: number;
  /** The chunks in the memory: all that have begun to leave. */
  chunks: number;
  /** With rotary positions, how far the sinks have moved on, so that they stay about a window away. */
  origin: number;
}

export function viewFrom(position: number, { window, stride, chunkSize, sinks }: SADAConfig): View {
  const gone = Math.max(0, (Math.floor(position / stride) + 1) * stride - window);
  return { gone, chunks: Math.ceil(gone / chunkSize), origin: Math.max(0, gone - (gone % chunkSize) - sinks) };
}
