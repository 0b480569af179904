import { join } from 'node:path';
import { expect, it } from 'vitest';
import { chatModel } from '../api/chat-support';
import { checkTensors, own } from '../api/support';
import { workspace } from './support';

const { folder, launch, json } = workspace();
checkTensors();

it('chats a line at a time, as the API does', async () => {
  const model = chatModel();
  await model.save(join(folder, 'model'));
  const chat = own(model.chat({ system: 'rule', maxTokens: 4, repetitionPenalty: 2 }));
  const expected = [(await chat.send('hi')).ids, (await chat.send('and so')).ids];

  const command = 'chat model --system rule --max-tokens 4 --repetition-penalty 2';
  const { child, done } = launch(`${command} --json`);
  child.stdin.end('hi\n\nand so\r\n');
  const { code, stdout } = await done;
  expect(code).toBe(0);
  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).ids),
  ).toEqual(expected);
  const stopped = await json(`${command} --prompt hi --stop zzz --stop ${chat.messages[2].content.trim()[0]}`);
  expect(stopped.stopped).toBe('stop-string');
});

it('gives a sparse type by name its meaning for prompts, and keeps that of its options', async () => {
  await chatModel({ positions: 'rotary', maxLength: 512 }).save(join(folder, 'long'));
  const command = `generate long --max-tokens 1 --prompt ${'abc'.repeat(100)} --attention star`;
  expect((await json(command)).density).toBe(1);
  expect((await json(`${command} --set blockSize=64`)).density).toBeLessThan(0.8);
});
