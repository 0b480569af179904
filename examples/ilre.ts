// Trains a model to retrieve a passkey from 48 tokens, then has ILRe find it in 16 times as many.
//   npx tsx examples/ilre.ts
import { CausalLM, calibrateILRe, passkeyTask, useBackend } from 'longspan';

async function main() {
  const backend = await useBackend('auto');
  const [seed, length, keyLength] = [1, 48, 1];
  const training = passkeyTask({ length, keyLength, count: 12000, seed });
  const { vocabularySize } = training;
  const model = new CausalLM({ vocabularySize, dim: 32, layers: 2, heads: 2, maxLength: length, seed });
  await model.fit(training, { epochs: 1, batchSize: 32, learningRate: 0.003, warmupSteps: 20 });

  // At depth 0 an example is a marker and the key, then filler, then the question and its answer.
  const [{ tokens }] = passkeyTask({ length: 4 * length, keyLength, count: 1, depth: 0, seed: seed + 1 }).examples;
  const needles = [{ fact: tokens.slice(0, 2), question: tokens.slice(-2, -1) }];
  const { layer, trials } = await calibrateILRe(model, tokens.slice(2, -2), { needles, depths: 10 });
  console.log('recall by layer', trials);

  const { examples } = passkeyTask({ length: 16 * length, keyLength, count: 20, seed: seed + 2 });
  const prompts = examples.map((example) => example.tokens.slice(0, -keyLength));
  console.log(`exact keys in ${prompts.length} unseen prompts, seed ${seed}, backend ${backend}`);
  for (const context of [undefined, { type: 'ilre', layer, queryLength: 1 } as const]) {
    const answers = await model.generateBatch(prompts, { maxTokens: keyLength, context });
    const right = answers.filter(({ ids }, i) => ids[0] === examples[i].tokens.at(-1));
    console.log(context?.type ?? 'full context', right.length);
  }
  model.dispose();
}

main();
