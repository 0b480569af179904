// Trains a small model on generated sentences, then fits as many prompts as it can into 2 MB with Batch-Max.
//   npx tsx examples/batch-max.ts
import { CausalLM, calibrateBatchMax, Tokenizer, useBackend } from 'longspan';

const animals = ['cat', 'dog', 'owl', 'fox', 'hen'];
const places = ['barn', 'wood', 'yard'];
const story = (from: number, sentences: number) =>
  Array.from(
    { length: sentences },
    (_, i) => ` The ${animals[(from + i) % 5]} is in the ${places[(from + i) % 3]}.`,
  ).join('');

async function main() {
  const backend = await useBackend('auto');
  const [seed, maxBytes, maxTokens] = [1, 2e6, 14];
  const text = story(0, 6000);
  const tokenizer = Tokenizer.train(text, { vocabularySize: 300 });
  const model = new CausalLM({ tokenizer, dim: 32, layers: 2, heads: 2, maxLength: 256, seed });
  await model.fit(text, { epochs: 5, batchSize: 1, learningRate: 0.005, warmupSteps: 20 });

  const samples = [0, 1, 2, 3].map((from) => ({ prompt: story(from, 30), answer: story(from + 30, 2) }));
  console.log(`the largest batch in ${maxBytes} bytes, seed ${seed}, backend ${backend}`);
  const methods = {
    'full cache': { variant: 'full' },
    'decoding-only eviction': { variant: 'decode-only' },
    'the cap that holds the loss': {},
    'a cap of 64': { budget: 64 },
  } as const;
  for (const [name, options] of Object.entries(methods)) {
    const { batchSize, context } = await calibrateBatchMax(model, samples, { maxBytes, maxTokens, ...options });
    const prompts = Array.from({ length: batchSize }, (_, from) => story(from, 30));
    const [first] = await model.generateBatch(prompts, { context, maxTokens });
    console.log(`${name}: ${batchSize} prompts, ${first.memory?.peakCacheTokens} tokens cached,${first.text}`);
  }
  model.dispose();
}

main();
