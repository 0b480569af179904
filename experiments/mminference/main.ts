/**
 * Whether MMInference's search recovers planted heads, and what its boundaries are worth at the same budget.
 *
 *   npx tsx experiments/mminference/main.ts
 *
 * The patterns of each boundary type are searched on one generated sample, and then measured on ten others.
 */
import * as tf from '@tensorflow/tfjs';
import { useBackend } from '../../src';
import { mminferenceSettings } from '../../src/layers/attention/mminference/options';
import { LayerSearch, searchSpace } from '../../src/layers/attention/mminference/search';
import type { Host } from '../../src/layers/attention/types';
import { plantedBoundaries, plantedHeads } from './planted';

const [length, frameSize, density, samples] = [4096, 32, 0.1, 10];
const heads = plantedBoundaries.length;
const sizes = { dim: 32 * heads, heads, keyHeads: heads, headDim: 32 };
const host: Host = { ...sizes, layer: 0, causal: true, dropout: 0, bias: false, outputBias: false };
const job = mminferenceSettings({ type: 'mminference', lookahead: true, blockSize: 16, lastQueries: 64 }, host);

async function onSample<T>(seed: number, use: (search: LayerSearch) => Promise<T>): Promise<T> {
  const tokens = plantedHeads(length, frameSize, seed);
  return use(new LayerSearch(tokens, host, job)).finally(() =>
    tf.dispose([tokens.q, tokens.k, tokens.v, tokens.lengths]),
  );
}

async function main(): Promise<void> {
  console.log(`backend ${await useBackend('auto')}, length ${length}, frames of ${frameSize}, budget ${density}`);
  const { tables, chosen } = await onSample(100, async (search) => {
    const tables = await search.tables(searchSpace(length, density, frameSize), density);
    return { tables, chosen: await search.choose(tables, density) };
  });
  const means = tables.map((own) => own.map(() => ({ error: 0, density: 0 })));
  for (let seed = 101; seed <= 100 + samples; seed++) {
    await onSample(seed, async (search) => {
      for (const [head, own] of tables.entries()) {
        for (const [i, table] of own.entries()) {
          const result = await search.measure(head, table);
          means[head][i].error += result.error / samples;
          means[head][i].density += result.density / samples;
        }
      }
    });
  }
  for (const [head, own] of tables.entries()) {
    console.log(`planted ${plantedBoundaries[head]}, chosen ${chosen[head].pattern.boundary}`);
    for (const [i, { boundary, patterns }] of own.entries()) {
      const { error, density } = means[head][i];
      console.log(
        `  ${boundary} | error ${error.toFixed(3)} | density ${(100 * density).toFixed(1)}% | ${JSON.stringify(patterns)}`,
      );
    }
  }
}

void main();
