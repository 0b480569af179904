// Trains a model to retrieve a passkey from 48 tokens, then finds it in 768 with Ltri-LLM's bounded cache.
//   npx tsx examples/ltri.ts
import { CausalLM, calibrateLtri, type GenerateOptions, passkeyTask, useBackend } from 'longspan';

function questions(length: number, count: number, seed: number) {
  const { examples } = passkeyTask({ length, keyLength: 1, count, seed });
  return examples.map(({ tokens }) => ({ prompt: tokens.slice(0, -1), answer: tokens.slice(-1) }));
}

async function main() {
  const backend = await useBackend('auto');
  const [seed, length] = [1, 48];
  const training = passkeyTask({ length, keyLength: 1, count: 12000, seed });
  const { vocabularySize } = training;
  const model = new CausalLM({ vocabularySize, dim: 32, layers: 2, heads: 2, maxLength: length, seed });
  await model.fit(training, { epochs: 1, batchSize: 32, learningRate: 0.003, warmupSteps: 20 });

  const sizes = { window: 16, blockSize: 8, sinks: 0, topBlocks: 2, chunkSize: 128, queryLength: 1 };
  const { context } = await calibrateLtri(model, questions(length, 20, seed + 1), {
    ...sizes,
    spans: 8,
    index: 'mean',
  });
  console.log('retrieval heads', context.retrievalHeads);

  const test = questions(16 * length, 10, seed + 2);
  const prompts = test.map(({ prompt }) => prompt);
  console.log(`exact keys in ${test.length} unseen prompts of ${16 * length}, seed ${seed}, backend ${backend}`);
  const contexts: Record<string, GenerateOptions['context']> = {
    'full context': undefined,
    'a window alone': { ...context, topBlocks: 0 },
    ltri: context,
    'ltri, one mean key for each block': { ...context, quantile: 1 },
  };
  for (const [name, context] of Object.entries(contexts)) {
    const results = await model.generateBatch(prompts, { maxTokens: 1, context });
    console.log(name, results.filter(({ ids }, i) => ids[0] === test[i].answer[0]).length, results[0].memory ?? '');
  }
  model.dispose();
}

main();
