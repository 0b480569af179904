// Trains a model to say where a key is hidden, then has YOURA pick that sentence out of a text 20 times as long.
//   npx tsx examples/youra.ts
import { CausalLM, retrievePassages, Tokenizer, useBackend } from 'longspan';

const places = ['attic', 'garden', 'kitchen', 'cellar'];
const filler = [' The sky is blue.', ' The grass is green.', ' Here we go.', ' The sun is warm.', ' Time goes by.'];
const question = ' Where is the key?';

/** `count` sentences, of which one is the fact. */
function story(count: number, place: string, at: number): string {
  const sentences = Array.from({ length: count }, (_, i) => filler[(i * i + at) % filler.length]);
  return sentences.with(at % count, ` The key is in the ${place}.`).join('');
}

async function main() {
  const [backend, seed] = [await useBackend('auto'), 1];
  const texts = Array.from(
    { length: 4000 },
    (_, i) => `${story(3 + (i % 3), places[i % 4], i % 7)}${question} ${places[i % 4]}`,
  );
  const tokenizer = Tokenizer.train(texts, { vocabularySize: 400 });
  const examples = texts.map((text) => {
    const tokens = Int32Array.from(tokenizer.encode(text));
    return { tokens, scored: Uint8Array.from(tokens, (_, i) => Number(i === tokens.length - 1)) };
  });
  const model = new CausalLM({ tokenizer, dim: 32, layers: 1, heads: 2, maxLength: 48, seed });
  await model.fit(examples, { epochs: 1, batchSize: 16, learningRate: 0.003, warmupSteps: 20 });

  const text = story(200, 'cellar', 77);
  console.log(`${tokenizer.encode(text).length} tokens, seed ${seed}, backend ${backend}`);
  const method = { type: 'youra', preset: 'official', template: ' Where is', aggregate: 'max', budget: 16 } as const;
  console.log(await retrievePassages(model, text, question, method));
  const context = { ...method, queryLength: tokenizer.encode(question).length };
  console.log(question + (await model.generate(text + question, { maxTokens: 1, context })).text);
  model.dispose();
}

main();
