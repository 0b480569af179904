// Trains a small dense model to spot an object in a generated video, then reads frames and text with MMInference.
//   npx tsx examples/mminference.ts
import * as tf from '@tensorflow/tfjs';
import {
  type AttentionChoice,
  CausalLM,
  calibrateMMInference,
  type MixedInput,
  type Segment,
  useBackend,
} from 'longspan';

const [frameSize, frames, words, scenery, objects] = [8, 12, 8, 8, 8];
const [firstScenery, firstObject, question] = [words, words + scenery, words + scenery + objects];

/** Frames of patches, with captions of irregular length between them. One patch shows an object, which is asked for. */
function clip(seed: number) {
  const draws = tf.tidy(() => tf.randomUniform([256], 0, 1, 'float32', seed).arraySync() as number[]);
  const below = (n: number) => Math.floor((draws.pop() ?? 0) * n);
  const [answer, shownIn] = [firstObject + below(objects), below(frames)];
  const parts = Array.from({ length: frames }, (_, frame) => {
    const patches = Array.from({ length: frameSize }, () => firstScenery + below(scenery));
    if (frame === shownIn) patches[below(frameSize)] = answer;
    return { patches, caption: Array.from({ length: below(6) }, () => below(words)) };
  });
  return { parts, answer };
}

async function main() {
  const backend = await useBackend('auto');
  const seed = 1;
  console.log(`frames and text, seed ${seed}, backend ${backend}`);
  const model = new CausalLM({ vocabularySize: question + 1, dim: 32, heads: 2, layers: 1, maxLength: 160, seed });
  const training = Array.from({ length: 3000 }, (_, i) => {
    const { parts, answer } = clip(1000 + i);
    const tokens = Int32Array.from([
      ...parts.flatMap(({ patches, caption }) => [...patches, ...caption]),
      question,
      answer,
    ]);
    return { tokens, scored: Uint8Array.from(tokens, (_, at) => Number(at === tokens.length - 1)) };
  });
  await model.fit(training, { epochs: 2, learningRate: 0.003 });

  // Stands in for a vision encoder: noisy vectors near those that the model learned for the patches.
  const table = model.weights.get('tokens') as tf.Tensor;
  const encoded: tf.Tensor[] = [];
  const encode = (patches: number[]) => {
    const noise = () => tf.randomNormal([frameSize, model.config.dim], 0, 0.005, 'float32', encoded.length);
    encoded.push(tf.tidy(() => tf.add(tf.gather(table, patches), noise())));
    return encoded[encoded.length - 1];
  };
  const [sample, ...test] = Array.from({ length: 101 }, (_, i) => {
    const { parts, answer } = clip(1 + i);
    const segments = parts.flatMap(({ patches, caption }): Segment[] => [
      { embeddings: encode(patches) },
      { tokens: caption },
    ]);
    return { prompt: { segments: [...segments, { tokens: [question] }] } satisfies MixedInput, answer };
  });

  // The clips are short, so the blocks and the estimate are made small enough to matter.
  const sparse = { type: 'mminference', lookahead: true, blockSize: 4, lastQueries: 4 } as const;
  const unsearched = model.withAttention(sparse);
  const choices: Record<string, AttentionChoice> = {
    dense: 'dense',
    'a-shape': { ...sparse, pattern: 'a-shape', sinks: 2, window: 22 },
    'vertical-slash, Q-boundary': { ...sparse, boundary: 'q', sinks: 1, window: 4, columns: 16, diagonals: 1 },
    searched: (await calibrateMMInference(unsearched, sample.prompt, { density: 0.35, frameSize })).attention,
  };
  for (const [name, attention] of Object.entries(choices)) {
    const swapped = model.withAttention(attention);
    const results = await swapped.generateBatch(
      test.map(({ prompt }) => prompt),
      { maxTokens: 1 },
    );
    const right = results.filter(({ ids }, i) => ids[0] === test[i].answer).length;
    const density = results.reduce((sum, result) => sum + (result.density ?? 1), 0) / results.length;
    console.log(`${name}: ${right} of ${test.length} new clips by greedy decoding, density ${density.toFixed(2)}`);
    swapped.dispose();
  }
  tf.dispose(encoded);
  unsearched.dispose();
  model.dispose();
}

main();
