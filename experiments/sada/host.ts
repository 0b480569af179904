/** The text and the small language model that experiments/sada/main.ts adapts. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { CausalLM, loadModel, Tokenizer } from '../../src';

const files = [
  'books/moby-dick.txt',
  'books/pride-and-prejudice.txt',
  'tinyshakespeare/input.txt',
  'wikitext-2/valid.txt',
];
const parts = { training: [0, 0.9], validation: [0.9, 0.95], test: [0.95, 1] };

/** One stretch of each of the four texts. */
export function texts(part: keyof typeof parts): string[] {
  const folder = process.env.LONGSPAN_DATA;
  if (!folder) throw new Error(`Set LONGSPAN_DATA to a folder that holds ${files.join(', ')}.`);
  const [from, to] = parts[part];
  return files.map((file) => {
    const text = readFileSync(join(folder, file), 'utf8');
    return text.slice(from * text.length, to * text.length);
  });
}

/** Trains the model, unless `folder` already holds it. */
export async function host(folder: string): Promise<CausalLM> {
  if (existsSync(join(folder, 'config.json'))) return loadModel(folder, { kind: 'CausalLM' });
  const text = texts('training').join('\n');
  const tokenizer = Tokenizer.train(text, { vocabularySize: 1024 });
  const model = new CausalLM({ tokenizer, dim: 96, layers: 2, heads: 4, maxLength: 128, seed: 1 });
  await model.fit(text, { epochs: 2, learningRate: 0.004, progress: true });
  await model.save(folder);
  return model;
}
