// Trains a small BERT on a text, tests it on the last tenth, and fills in a masked token.
//   npx tsx examples/masked-lm.ts TEXT_FILE [STEPS]
import { BERT, loadText, Tokenizer, useBackend } from 'longspan';

async function main(path: string, maxSteps: number) {
  const backend = await useBackend('auto');
  const text = await loadText(path);
  const cut = Math.floor(0.9 * text.length);
  const [training, test] = [text.slice(0, cut), text.slice(cut)];

  const tokenizer = Tokenizer.train(training, { vocabularySize: 2048, special: 'masked' });
  const model = new BERT({ tokenizer, maxLength: 64, seed: 1 });
  const { seed } = await model.fit(training, { maxSteps, progress: true });

  console.log(`last tenth of ${path}, seed ${seed}, backend ${backend}`, await model.evaluate(test));
  const question = `${test.slice(0, 40)}[MASK]${test.slice(42, 60)}`;
  console.log(JSON.stringify(question), await model.fillMask(question));
}

const [path, steps = 2000] = process.argv.slice(2);
if (path) main(path, Number(steps));
else {
  console.error('Usage: npx tsx examples/masked-lm.ts TEXT_FILE [STEPS]');
  process.exitCode = 1;
}
