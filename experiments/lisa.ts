// The figures of docs/methods/lisa.md: LISA's variants and dense attention on ML-1M, all at the same settings.
//   LONGSPAN_DATA=FOLDER npx tsx experiments/lisa.ts [--epochs N] [--max-length N] [--learning-rate X] [RUN ...]
import { mkdtemp, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { LISARecommender, lisaPreset, loadInteractions, SASRec, type TransformerOptions, useBackend } from 'longspan';
import { dataPath } from './command';

const runs: Record<string, TransformerOptions> = {
  base: lisaPreset({ codewords: 128 }),
  dense: { ...lisaPreset(), attention: 'dense' },
  soft: lisaPreset({ variant: 'soft' }),
  'base-no-decay': lisaPreset({ codewords: 128, decay: 0 }),
  mini: lisaPreset({ variant: 'mini', targetCodewords: 128 }),
};

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    epochs: { type: 'string', default: '80' },
    'max-length': { type: 'string', default: '50' },
    'learning-rate': { type: 'string', default: '0.004' },
  },
});
const maxLength = Number(flags['max-length']);
const recipe = {
  loss: 'sampled-softmax',
  negatives: 256,
  epochs: Number(flags.epochs),
  crop: 'random',
  patience: 0,
  learningRate: Number(flags['learning-rate']),
  warmupSteps: 200,
  schedule: 'linear',
  decayTo: 0.02,
  progress: true,
} as const;

/** The size of a float32 embedding table over that of the exported codes and books. */
async function compression(model: SASRec): Promise<number> {
  const folder = await mkdtemp(join(tmpdir(), 'lisa-'));
  const served = await LISARecommender.from(model);
  await served.save(folder);
  served.dispose();
  const [codes, books] = await Promise.all(['codes.bin', 'books.safetensors'].map((name) => stat(join(folder, name))));
  await rm(folder, { recursive: true });
  return (4 * model.items.size * model.config.dim) / (codes.size + books.size);
}

async function main(names: string[]) {
  const unknown = names.find((name) => !Object.hasOwn(runs, name));
  if (unknown) throw new Error(`There is no run "${unknown}". The runs are ${Object.keys(runs).join(', ')}.`);
  const backend = await useBackend('auto');
  const data = await loadInteractions(dataPath('ml-1m/ml-1m.txt'));
  for (const name of names.length > 0 ? names : Object.keys(runs)) {
    const model = new SASRec({ items: data.items, ...runs[name], maxLength });
    const { seed, bestEpoch } = await model.fit(data, recipe);
    const [sampled, full] = [await model.evaluate(data, { negatives: 100 }), await model.evaluate(data)];
    const ratio = ['dense', 'soft'].includes(name) ? undefined : await compression(model);
    console.log(JSON.stringify({ name, backend, seed, bestEpoch, sampled, full, compression: ratio }));
    model.dispose();
  }
}

main(positionals);
