/**
 * One array that its reader is done with, for the next read of that length to fill. A fresh array of logits for every
 * token would start a full garbage collection every few hundred.
 */
let spare: WeakRef<Float32Array> | undefined;

/** Nothing may use `values` afterwards. */
export function giveBack(values: Float32Array): void {
  spare = new WeakRef(values);
}

export function copyOf(values: Float32Array): Float32Array {
  const copy = spare?.deref();
  if (copy?.length !== values.length) return values.slice();
  spare = undefined;
  copy.set(values);
  return copy;
}
