// Gives a frozen language model a memory of what has left its window.
// Each generated sequence has a few favourite tokens of its own, so a longer context predicts it better.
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
    const favourites = Array.from({ length: 6 }, () => below(16));
    const tokens = Int32Array.from({ length: 129 }, () => favourites[below(6)]);
    return { tokens, scored: new Uint8Array(tokens.length).fill(1) };
  });
}

async function main() {
  const backend = await useBackend('auto');
  const [training, test] = [sequences(2400), sequences(100)];
  const recipe = { epochs: 1, batchSize: 8, learningRate: 0.005, warmupSteps: 20 };
  const base = new CausalLM({ vocabularySize: 16, dim: 32, layers: 2, heads: 2, seed });
  await base.fit(training, recipe);

  const sada = new SADA(base, { window: 16, stride: 8, seed });
  const plain = await sada.evaluate(test); // new adapters change nothing
  await sada.fit(training, recipe);

  console.log(`backend ${backend}, seed ${seed}, next-token loss on ${test.length} held-out sequences`);
  console.log('full context', (await base.evaluate(test)).loss.toFixed(3));
  console.log('SADA        ', (await sada.evaluate(test)).loss.toFixed(3));
  console.log('plain window', plain.loss.toFixed(3));

  const { ids } = await sada.generate(test[0].tokens, { maxTokens: 30, temperature: 1, seed });
  console.log('the prompt uses', [...new Set(test[0].tokens)].join(' '), 'and goes on', ids.join(' '));
}

main();
