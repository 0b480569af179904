// Trains a small dense model on a generated task, then swaps in each sparse prefill method without further training.
//   npx tsx examples/stem-flash-prefill-anchor.ts
import {
  type AttentionChoice,
  CausalLM,
  calibrateAnchor,
  calibrateFlashPrefill,
  passkeyTask,
  useBackend,
} from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const seed = 1;
  const [training, sample, test] = [3000, 4, 100].map((count, seed) =>
    passkeyTask({ length: 96, keyLength: 1, count, seed }),
  );
  console.log(`task ${training.name}, seed ${seed}, backend ${backend}`);
  const model = new CausalLM({ vocabularySize: training.vocabularySize, dim: 32, heads: 2, layers: 2, seed });
  await model.fit(training, { epochs: 2, learningRate: 0.003 });

  // The sequences are short, so the blocks are made small enough to matter.
  const choices: Record<string, AttentionChoice> = {
    dense: 'dense',
    window: { type: 'stem', baseline: 'window', blockSize: 4, localBlocks: 4 },
    stem: { type: 'stem', blockSize: 4, blockShare: 0.15, lookahead: true },
  };
  const prompts = sample.examples.map(({ tokens }) => tokens);
  for (const [type, calibrate] of [
    ['flash-prefill', calibrateFlashPrefill],
    ['anchor', calibrateAnchor],
  ] as const) {
    const uncalibrated = model.withAttention({ type, blockSize: 4, lookahead: true });
    choices[type] = (await calibrate(uncalibrated, prompts, { density: 0.4 })).attention;
    uncalibrated.dispose();
  }

  // Only the last token is scored, so `lookahead` cannot see an answer.
  for (const [name, attention] of Object.entries(choices)) {
    const swapped = model.withAttention(attention);
    const { accuracy, density = 1, protocol } = await swapped.evaluate(test);
    console.log(`${name}: accuracy ${accuracy.toFixed(2)}, density ${density.toFixed(2)} (${protocol})`);
    swapped.dispose();
  }
  model.dispose();
}

main();
