/**
 * Run by the Python scripts, between writing models and reading them back: gives each model adapters that matter,
 * exports it to exported/NAME, and records in exported.json what it computes unmerged.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import * as tf from '@tensorflow/tfjs';
import { CausalLM, exportModel, loadModel, Tokenizer, useBackend } from '../../src';
import { logitsOf } from '../../src/models/language';

const { exports: job, texts, pairs } = JSON.parse(readFileSync('input.json', 'utf8'));

async function outputOf(model) {
  if (model.embedding) return (await model.embed(texts)).flatMap((vector) => [...vector]);
  if (model.kind === 'CausalLM') return [...model.logits(job.ids).dataSync()];
  if (model.kind === 'BERT') return [...logitsOf(model.network.predict(model.hiddenStates(texts[0]))).dataSync()];
  if (model.labels.length === 1) return model.score(pairs);
  return (await model.classifyBatch(pairs)).flatMap(({ probabilities }) => probabilities);
}

async function main() {
  await useBackend('auto');
  const results = {};
  for (const [name, from] of Object.entries(job.models)) {
    const tokenizer = () => Tokenizer.train(texts, { vocabularySize: 270, special: 'causal' });
    const base =
      typeof from === 'string'
        ? await loadModel(from, { quantize: 'none' })
        : new CausalLM({ ...from, tokenizer: tokenizer() });
    const model = base.withLoRA({ rank: 2 });
    for (const [seed, [key, weight]] of [...model.weights].entries())
      if (key.endsWith('loraB')) weight.assign(tf.randomNormal(weight.shape, 0, 0.02, 'float32', seed));
    const { architecture } = await exportModel(model, `exported/${name}`);
    const tokens = model.tokenizer && texts.map((text) => model.tokenizer.encode(text));
    results[name] = { architecture, output: await outputOf(model), tokens };
  }
  writeFileSync('exported.json', JSON.stringify(results));
}

main();
