// Trains a dense model to retrieve a passkey, then reads its prompts block by block with Star Attention.
//   npx tsx examples/star.ts
import { CausalLM, type GenerateOptions, passkeyTask, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const [seed, length, keyLength] = [1, 48, 1];
  const training = passkeyTask({ length, keyLength, count: 12000, seed });
  const { examples } = passkeyTask({ length, keyLength, count: 100, seed: seed + 1 });
  console.log(`exact keys in ${examples.length} unseen prompts, seed ${seed}, backend ${backend}`);

  const { vocabularySize } = training;
  const model = new CausalLM({ vocabularySize, dim: 32, layers: 2, heads: 2, maxLength: length, seed });
  await model.fit(training, { epochs: 1, batchSize: 32, learningRate: 0.003, warmupSteps: 20 });

  const prompts = examples.map(({ tokens }) => tokens.slice(0, -keyLength));
  const contexts: Record<string, GenerateOptions['context']> = {
    dense: undefined,
    'star, four blocks': { type: 'star', queryLength: 1 },
    'star, no anchor': { type: 'star', queryLength: 1, anchorSize: 0 },
  };
  for (const [name, context] of Object.entries(contexts)) {
    const answers = await model.generateBatch(prompts, { maxTokens: keyLength, context });
    console.log(name, answers.filter(({ ids }, i) => ids[0] === examples[i].tokens.at(-1)).length);
  }
  model.dispose();
}

main();
