/** Puts the specs' tiny tensors through the buffer pool, which they would bypass, and makes any misuse of it show. */
import * as tf from '@tensorflow/tfjs';
import { NativeBackend } from '../../src/kernels/native/backend';
import { BufferPool } from '../../src/kernels/native/buffer-pool';

/** Enough spare floats after each array to lift it over the pool's threshold. */
const margin = 1024;
/** Not NaN, which comparisons such as max can swallow. */
const poison = Math.fround(-7.7e33);

/** @param onRelease Called for each array that goes back to the pool. */
export function poolEverything(onRelease: () => void): void {
  const { take, release } = BufferPool.prototype;
  BufferPool.prototype.pools = (size) => size > 0;
  // The specs' tensors are all small enough never to reach the addon's copy otherwise.
  NativeBackend.prototype.copiesSooner = () => false;
  BufferPool.prototype.take = function (size) {
    if (size === 0) return take.call(this, size);
    // An output that a kernel leaves partly unwritten keeps the poison.
    const padded = take.call(this, size + margin).fill(poison);
    return padded.subarray(0, size);
  };
  BufferPool.prototype.release = function (values) {
    const after = new Float32Array(values.buffer, values.byteOffset + values.byteLength, margin);
    if (after.some((value) => value !== poison)) throw new Error('A kernel wrote past the end of its output.');
    // Whatever still holds the array now reads poison.
    release.call(this, values.fill(poison));
    onRelease();
  };

  // The specs' own inputs go in the pool too, as if a native kernel had made them: inherited kernels then meet them.
  const { write } = NativeBackend.prototype;
  NativeBackend.prototype.write = function (values, shape, dtype) {
    const isInput = tf.engine().state.kernelDepth === 0 && dtype === 'float32' && values instanceof Float32Array;
    if (!isInput) return write.call(this, values, shape, dtype);
    const tensor = this.allocate([values.length]);
    this.values(tensor).set(values);
    return tensor.dataId;
  };
}
