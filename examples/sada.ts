// Gives a frozen language model a memory of what has left its window.
// Each generated sequence leans towards one of four hidden topics, which a short window can only guess at.
//   npx tsx examples/sada.ts
import { CausalLM, SADA, useBackend } from 'longspan';

const seed = 1;
let state = seed;
function below(bound: number) {
  state = (state * 48271) % 2147483647;
  return state % bound;
}

function sequences(count: number) {
  return Array.from({ length: count }, () => {
    const topic = below(4);
    const tokens = Int32Array.from({ length: 129 }, () => (below(10) < 3 ? 4 * topic + below(4) : below(16)));
    return { tokens, scored: new Uint8Array(tokens.length).fill(1) };
  });
}

async function main() {
  const backend = await useBackend('auto');
  const [training, test] = [sequences(1600), sequences(100)];
  const recipe = { epochs: 1, batchSize: 8, learningRate: 0.003, warmupSteps: 20 };
  const base = new CausalLM({ vocabularySize: 16, dim: 32, layers: 2, heads: 2, seed });
  await base.fit(training, recipe);

  const sada = new SADA(base, { window: 16, stride: 8, seed });
  const plain = await sada.evaluate(test); // new adapters change nothing
  await sada.fit(training, recipe);

  console.log(`backend ${backend}, seed ${seed}, next-token loss on ${test.length} held-out sequences`);
  console.log('full context', (await base.evaluate(test)).loss.toFixed(3));
  console.log('SADA        ', (await sada.evaluate(test)).loss.toFixed(3));
  console.log('plain window', plain.loss.toFixed(3));

  const { ids } = await sada.generate(test[0].tokens, { maxTokens: 20, temperature: 1, seed });
  console.log('20 more tokens, with at most 16 in the cache:', ids.join(' '));
}

main();
