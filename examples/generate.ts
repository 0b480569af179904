// Streams text from a saved language model, or from a Hugging Face folder of a Llama, Qwen2 or GPT-2 model.
//   npx tsx examples/generate.ts MODEL_FOLDER [PROMPT]
import { loadModel, useBackend } from 'longspan';

async function main(folder: string, prompt: string) {
  const backend = await useBackend('auto');
  const model = await loadModel(folder, { kind: 'CausalLM' });
  const options = { maxTokens: 200, temperature: 0.7, topP: 0.9, seed: 1 };

  console.log(`backend ${backend}`, options);
  process.stdout.write(prompt);
  for await (const { text } of model.stream(prompt, options)) process.stdout.write(text);
  console.log();
}

const [folder, prompt = 'Once upon a time'] = process.argv.slice(2);
if (folder) main(folder, prompt);
else {
  console.error('Usage: npx tsx examples/generate.ts MODEL_FOLDER [PROMPT]');
  process.exitCode = 1;
}
