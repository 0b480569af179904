/** Keeps on disk what the frozen blocks compute, so that several adapters train and are scored for the price of one. */
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import type { SADA } from '../../src';
import { Hash } from '../../src/data/hash';
import { offsetsOf } from '../../src/models/sada';

/** Covers the teacher's pass, and the student's up to its first adapted block. `folder` is for one model and window. */
export function rememberFrozen({ base, config }: SADA, folder: string): void {
  const { body } = base.network;
  const forward = body.forward.bind(body);
  mkdirSync(folder, { recursive: true });
  body.forward = (sequences, options = {}) => {
    const tap = options.cache ? undefined : options.hooks?.tap;
    if (!tap && !options.layers) return forward(sequences, options);
    const hash = sequences.reduce((all, tokens) => all.words(Int32Array.from(tokens)), new Hash());
    const path = join(folder, `${tap ? 'teacher' : 'student'}-${hash.hex()}`);
    if (!existsSync(path)) {
      const parts: Float32Array[] = [];
      const record: typeof tap = (point, layer, x) => {
        if (point === 'block-output' && layer >= config.layers[0]) parts.push(x.dataSync<'float32'>());
      };
      tf.tidy(
        () => void parts.push(forward(sequences, { ...options, hooks: { tap: record } }).hidden.dataSync<'float32'>()),
      );
      writeFileSync(`${path}.part`, Buffer.concat(parts.map(({ buffer }) => new Uint8Array(buffer))));
      renameSync(`${path}.part`, path);
    }
    const offsets = offsetsOf(sequences);
    const values = new Float32Array(new Uint8Array(readFileSync(path)).buffer);
    const parts = tf.unstack(tf.reshape(values, [-1, offsets[sequences.length], body.config.dim])) as tf.Tensor2D[];
    for (const [i, x] of parts.slice(0, -1).entries()) tap?.('block-output', config.layers[0] + i, x);
    return { hidden: parts[parts.length - 1], offsets };
  };
}
