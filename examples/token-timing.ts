// Trains two models with different tokenizers on one text, and lets the smaller guess ahead for the larger.
//   npx tsx examples/token-timing.ts
import { CausalLM, Tokenizer, useBackend } from 'longspan';

const [people, places] = [
  ['Zoë', 'Björn', 'Renée'],
  ['the café', 'the harbour', 'the old library'],
];
const text = Array.from(
  { length: 600 },
  (_, i) => `${people[i % 3]} walked to ${places[(i >> 2) % 3]} and came home.`,
).join(' ');

async function main() {
  const [backend, seed] = [await useBackend('auto'), 1];
  const tokenizer = Tokenizer.train(text, { vocabularySize: 280 });
  const target = new CausalLM({ tokenizer, dim: 64, layers: 2, maxLength: 64, seed });
  const draft = new CausalLM({
    tokenizer: Tokenizer.train(text, { vocabularySize: 320 }),
    dim: 32,
    layers: 1,
    maxLength: 64,
    seed,
  });
  for (const model of [target, draft])
    await model.fit(text, { maxSteps: 150, batchSize: 8, learningRate: 0.01, warmupSteps: 10 });

  console.log(`60 tokens at temperature 0.8, seed ${seed}, backend ${backend}`);
  const options = { maxTokens: 60, temperature: 0.8, seed };
  console.log('plain:', (await target.generate('Zoë walked', options)).text);
  const guessed = await target.generate('Zoë walked', { ...options, draft });
  console.log('draft:', guessed.text, guessed.draft);
  target.dispose();
  draft.dispose();
}

main();
