// Trains a reversible model with LSH attention to copy a word, then evaluates it with fewer and more hash rounds.
//   npx tsx examples/reformer.ts
import { CausalLM, copyTask, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const [length, seed] = [32, 1];
  const training = copyTask({ length, count: 4800, seed: 1 });
  const test = copyTask({ length, count: 200, seed: 2 });
  console.log(`copying at length ${length}, seed ${seed}, backend ${backend}`);

  const attention = { type: 'reformer', rounds: 2, buckets: 4, chunkSize: 8 } as const;
  const model = new CausalLM({
    vocabularySize: training.vocabularySize,
    dim: 64,
    layers: 1,
    heads: 2,
    maxLength: length,
    positions: 'learned',
    attention,
    reversible: true,
    seed,
  });
  await model.fit(training, { epochs: 1, learningRate: 0.005, warmupSteps: 20 });

  for (const rounds of [1, 2, 4, 8]) {
    const variant = model.withAttention({ ...attention, rounds });
    const { accuracy, protocol } = await variant.evaluate(test);
    console.log({ rounds, accuracy, protocol });
    variant.dispose();
  }
  model.dispose();
}

main();
