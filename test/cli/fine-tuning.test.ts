import { renameSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { CausalLM, exportModel, loadModel, Tokenizer } from '../../src';
import { chatModel } from '../api/chat-support';
import { checkTensors, editJson, own } from '../api/support';
import { corpus, workspace } from './support';

const { folder, json, refusal, write } = workspace();
checkTensors();

it('trains adapters on a folder with an ignored key, resumes them on a moved base, and exports them', async () => {
  write('text.txt', corpus().slice(0, 450));
  const tokenizer = Tokenizer.characters(corpus(), { special: 'causal' });
  await exportModel(
    own(new CausalLM({ dim: 16, layers: 1, heads: 2, maxLength: 16, tokenizer })),
    join(folder, 'base'),
  );
  editJson(join(folder, 'base'), 'config.json', (config) => Object.assign(config, { mood: 1, colour: 2 }));

  const train = 'train lm text.txt --from base --lora-rank 2 --lora-targets up,value --max-steps 2 --out tuned';
  expect(await refusal(`${train} --ignore mood`)).toMatch(/does not know: \["colour"\].*--ignore/);
  const first = await json(`${train} --ignore mood,colour`);
  expect(first.recipe).toMatchObject({ learningRate: 0.01, warmupSteps: 1 });
  expect(first.stderr).toContain('LoRA: rank 2, 224 parameters');

  renameSync(join(folder, 'base'), join(folder, 'moved'));
  const resumed = await json('train lm --resume tuned --max-steps 6 --base moved --recompute');
  expect(resumed.test.loss).toBeLessThan(first.test.loss);
  expect(await json('export tuned merged')).toMatchObject({ architecture: 'Starcoder2ForCausalLM', merged: true });
  write('end.txt', corpus().slice(405, 450));
  expect((await json('evaluate merged end.txt')).test.loss).toBeCloseTo(resumed.test.loss, 4);
});

it('passes over the keys given to --ignore in every other command that loads a model', async () => {
  const model = chatModel();
  await exportModel(model, join(folder, 'odd'));
  editJson(join(folder, 'odd'), 'config.json', (config) => Object.assign(config, { mood: 1 }));
  write('hi.txt', 'hi hi');
  const generate = 'generate odd --prompt hi --max-tokens 3';
  expect(await refusal(generate)).toMatch(/does not know: \["mood"\]/);

  const commands = [
    generate,
    'chat odd --prompt hi --max-tokens 3',
    'evaluate odd hi.txt',
    'export odd even --format longspan',
  ];
  const [generated, reply, { test }] = await Promise.all(commands.map((command) => json(`${command} --ignore mood`)));
  expect(generated.ids).toEqual((await model.generate('hi', { maxTokens: 3 })).ids);
  expect(reply.ids).toEqual((await model.generate([{ role: 'user', content: 'hi' }], { maxTokens: 3 })).ids);
  expect(test.loss).toBeCloseTo((await model.evaluate('hi hi')).loss, 4);
  expect(own(await loadModel(join(folder, 'even'))).parameterCount).toBe(model.parameterCount);
});
