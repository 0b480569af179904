/**
 * The error of MRA and Nyström attention against dense attention: `npx tsx experiments/mra-nystrom-error.ts`.
 *
 * Q, K and V are AR(1) sequences of unit variance, with Q and K times 1.5. This reaches below the layers, to give them
 * those directly and to choose tiles at random as a control.
 */
import * as tf from '@tensorflow/tfjs';
import { attention, useBackend } from '../src';
import { parseOptions } from '../src/data/options';
import { Random } from '../src/data/random';
import { bidirectionalMRA } from '../src/layers/attention/mra/bidirectional';
import { causalMRA } from '../src/layers/attention/mra/causal';
import { type MRAOptions, mraEntries, mraSettings } from '../src/layers/attention/mra/options';
import type { Run } from '../src/layers/attention/mra/tiles';
import { nystromAttention } from '../src/layers/attention/nystrom';
import { type Aligned, alignedOf } from '../src/layers/attention/sparse/aligned';

type Method = { causal: boolean; attend(tokens: Aligned): tf.Tensor };

function tokensOf(length: number, dim: number, coefficient: number): Aligned {
  const random = new Random(1);
  const [q, k, v] = [1.5, 1.5, 1].map((scale) => {
    const values = Float32Array.from({ length: length * dim }, () => scale * random.normal());
    for (let i = dim; i < values.length; i++) {
      values[i] = coefficient * values[i - dim] + Math.sqrt(1 - coefficient ** 2) * values[i];
    }
    return tf.tensor4d(values, [1, 1, length, dim]);
  });
  return alignedOf({ q, k, v }, tf.tensor1d([length]));
}

function mra(options: Omit<MRAOptions, 'type'>, causal = false, run: Run = {}): Method {
  const settings = mraSettings(parseOptions('mra', mraEntries, options), causal);
  return { causal, attend: (tokens) => (causal ? causalMRA : bidirectionalMRA)(tokens, settings, run) };
}

const nystrom = (landmarks: number): Method => ({
  causal: false,
  attend: (tokens) => nystromAttention(tokens, { landmarks, iterations: 6 }),
});

function report(length: number, dim: number, coefficient: number, methods: Record<string, Method>): void {
  tf.tidy(() => {
    const tokens = tokensOf(length, dim, coefficient);
    const [both, causal] = [false, true].map((causal) => attention(tokens.q, tokens.k, tokens.v, { causal }));
    for (const [name, method] of Object.entries(methods)) {
      const dense = method.causal ? causal : both;
      const [error] = tf.tidy(() => tf.div(tf.norm(tf.sub(method.attend(tokens), dense)), tf.norm(dense)).dataSync());
      console.log(JSON.stringify({ length, dim, coefficient, name, error: Number(error.toFixed(3)) }));
    }
  });
}

async function main(): Promise<void> {
  console.log(`backend ${await useBackend('auto')}, seed 1`);
  const atRandom: Run = { offsets: (logits) => tf.sub(tf.randomUniform(logits.shape, 0, 1, 'float32', 1), logits) };
  for (const blocksPerRow of [1, 4, 16]) {
    const options = { blockSize: 32, blocksPerRow, diagonalBlocks: 0 };
    report(1024, 32, 0.98, {
      [`MRA-2, ${blocksPerRow} a row`]: mra(options),
      [`MRA-2-s, ${blocksPerRow} a row`]: mra({ ...options, sparse: true }),
      [`random tiles, ${blocksPerRow} a row`]: mra(options, false, atRandom),
    });
  }
  // The settings of the benchmarks.
  for (const coefficient of [0.98, 0.999]) {
    report(16384, 64, coefficient, {
      'MRA-2': mra({ preset: 'paper' }),
      'MRA-2-s': mra({ preset: 'paper', sparse: true }),
      'causal MRA-2': mra({ preset: 'paper' }, true),
      'MRA-2, 8 blocks of 64': mra({ blockSize: 64, blocksPerRow: 8 }),
      'causal MRA-2, 8 blocks of 64': mra({ blockSize: 64, blocksPerRow: 8 }, true),
      'Nyström, 16 landmarks': nystrom(16),
      'Nyström, 64 landmarks': nystrom(64),
      'Nyström, 256 landmarks': nystrom(256),
    });
  }
}

main();
