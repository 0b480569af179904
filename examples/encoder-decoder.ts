// Teaches a reversible encoder-decoder to write dates in ISO form.
//   npx tsx examples/encoder-decoder.ts
import { EncoderDecoder, Tokenizer, useBackend } from 'longspan';

const months = 'Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec'.split(' ');
const pairs = Array.from({ length: 4200 }, (_, i) => {
  const date = new Date(Date.UTC(1950, 0, 1 + ((i * 7919) % 29000)));
  const source = `${date.getUTCDate()} ${months[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
  return { source, target: date.toISOString().slice(0, 10) };
});

async function main() {
  const [backend, seed] = [await useBackend('auto'), 1];
  const [test, training] = [pairs.slice(0, 200), pairs.slice(200)];
  const tokenizer = Tokenizer.characters(
    training.map(({ source, target }) => source + target),
    { special: 'causal' },
  );
  const sizes = { dim: 48, layers: 1, maxLength: 12, dropout: 0 };
  const model = new EncoderDecoder({ tokenizer, ...sizes, positions: 'axial', reversible: true, seed });
  await model.fit(training, { epochs: 4, learningRate: 0.005, warmupSteps: 30 });

  const written = await model.generateBatch(test.map(({ source }) => source));
  const right = written.filter(({ text }, i) => text === test[i].target).length;
  console.log(`${test[1].source} -> ${written[1].text}`);
  console.log(`${right} of ${test.length} unseen dates exactly right, seed ${seed}, backend ${backend}`);
  model.dispose();
}

main();
