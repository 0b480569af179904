// Trains a character model on a text, tests it on the last tenth, and samples from it.
//   npx tsx examples/language-model.ts TEXT_FILE [STEPS]
import { CausalLM, loadText, Tokenizer, useBackend } from 'longspan';

async function main(path: string, maxSteps: number) {
  const backend = await useBackend('auto');
  const text = await loadText(path);
  const tokenizer = Tokenizer.characters(text);
  const ids = tokenizer.encode(text);
  const cut = Math.floor(0.9 * ids.length);

  const model = new CausalLM({ tokenizer, dim: 128, layers: 4, heads: 4, maxLength: 64, seed: 1 });
  const { seed } = await model.fit(ids.slice(0, cut), { batchSize: 12, maxSteps, progress: true });

  console.log(`last tenth of ${path}, seed ${seed}, backend ${backend}`, await model.evaluate(ids.slice(cut)));
  console.log((await model.generate(ids.slice(0, 16), { maxTokens: 300, temperature: 0.8, seed })).text);
}

const [path, steps = 2000] = process.argv.slice(2);
if (path) main(path, Number(steps));
else {
  console.error('Usage: npx tsx examples/language-model.ts TEXT_FILE [STEPS]');
  process.exitCode = 1;
}
