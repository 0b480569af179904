import { describe, expect, it, vi } from 'vitest';
import { loadModel, Tokenizer } from '../../src';
import { chatDefaultsOf } from '../../src/models/huggingface/generation-config';
import { chatModel } from './chat-support';
import { checkTensors, own, temporaryFolder } from './support';

checkTensors();

const user = (content) => ({ role: 'user', content });
/** The number of tokens in each pass that the model makes from now on. */
function watch(model) {
  const spy = vi.spyOn(model.network.body, 'forward');
  return () => spy.mock.calls.splice(0).map(([[ids]]) => ids.length);
}

describe('a chat template', () => {
  it('writes the prompt, with the special tokens and variables that it names', () => {
    const { tokenizer } = chatModel();
    const text = (...given) => tokenizer.decode(tokenizer.encodeChat(...given), { special: true });
    expect(text([user('hi')])).toBe('<s>u:hi</s>a:');
    expect(text([user('hi')], { add_generation_prompt: false, mark: '!' })).toBe('<s>!u:hi</s>');
    expect(() => text([{ role: 'judge', content: '' }])).toThrow('cannot write these messages: no such role');
    expect(() => text([{ role: 'user' }])).toThrow('Message 0 needs a "role" and a "content"');
    expect(() => Tokenizer.bytes().encodeChat([user('hi')])).toThrow('no chat template');
  });

  it('gives one start token, also when its text is passed to generate', () => {
    const model = chatModel();
    const ids = model.tokenizer.encodeChat([user('hi')]);
    expect(model.tokenizer.encode('<s>u:hi</s>a:')).toEqual([ids[0], ...ids]);
    expect([...model.encode('<s>u:hi</s>a:')]).toEqual(ids);
    expect([...model.encode('u:hi</s>a:')]).toEqual(ids);
  });
});

describe('a chat', () => {
  const options = { maxTokens: 5, stopTokens: [] };

  it.each(['dense', 'lisa', 'stem'])(
    'replies as generate does to the whole conversation, with %s',
    async (attention) => {
      const model = chatModel({ attention });
      const chat = own(model.chat({ ...options, system: 'be brief' }));
      for (const text of ['hi', 'and so', 'more']) {
        const expected = await model.generate([...chat.messages, user(text)], options);
        expect((await chat.send(text)).ids).toEqual(expected.ids);
        expect(chat.messages.at(-1)).toEqual({ role: 'assistant', content: expected.text });
        if (text === 'and so') chat.messages[1] = user('hi, changed');
      }
    },
  );

  it('reads only what is new, also with a draft', async () => {
    const model = chatModel();
    const chat = own(model.chat(options));
    await chat.send('a long first message', { draft: chatModel() });
    const expected = await model.generate([...chat.messages, user('hi')], options);
    const passes = watch(model);
    expect((await chat.send('hi')).ids).toEqual(expected.ids);
    expect(passes()[0]).toBeLessThanOrEqual(5 + '/u:hi/a:'.length);
  });

  it('leaves out the oldest turns past maxLength, keeps the system message, and mostly keeps its cache', async () => {
    const model = chatModel({ maxLength: 256, positions: 'learned' });
    const chat = own(model.chat({ ...options, system: 'rule' }));
    const [passes, encoding] = [watch(model), vi.spyOn(model.tokenizer, 'encodeChat')];
    let rereads = 0;
    for (let turn = 0; turn < 30; turn++) {
      await chat.send('hello');
      if (passes()[0] > 50) rereads++;
    }
    const [read] = encoding.mock.lastCall;
    expect(chat.messages).toHaveLength(61);
    expect(read.length).toBeLessThan(40);
    expect(read.slice(0, 2).map(({ role }) => role)).toEqual(['system', 'user']);
    expect(rereads).toBeGreaterThan(0);
    expect(rereads).toBeLessThan(7);
  });

  it('keeps a reply that was left early, and no turn that got none', async () => {
    const chat = own(chatModel().chat(options));
    await chat.send('hi', { signal: AbortSignal.abort() });
    await expect(chat.send('hi', { topK: 0 })).rejects.toThrow('"topK"');
    expect(chat.messages).toEqual([]);
    for await (const _ of chat.stream('hi')) {
      await expect(chat.send('meanwhile')).rejects.toThrow('still replying');
      break;
    }
    expect(chat.messages.map(({ role }) => role)).toEqual(['user', 'assistant']);
    expect((await chat.send('again')).ids).toHaveLength(5);
  });
});

describe('chat defaults', () => {
  it('apply to messages alone, yield to options, and are saved', async () => {
    const chatDefaults = { temperature: 5, maxTokens: 9 };
    const folder = temporaryFolder();
    await chatModel({ chatDefaults }).save(folder);
    const model = own(await loadModel(folder));
    const ids = model.tokenizer.encodeChat([user('hi')]);
    const run = async (prompt, more) => (await model.generate(prompt, { seed: 1, stopTokens: [], ...more })).ids;
    expect(await run([user('hi')])).toEqual(await run(ids, chatDefaults));
    expect(await run([user('hi')], { temperature: 0 })).toEqual(await run(ids, { maxTokens: 9 }));
    expect(await run([user('hi')])).not.toEqual(await run(ids, { maxTokens: 9 }));
  });

  it.each([
    [{ temperature: 0.6, top_p: 0.9, max_length: 20 }, undefined],
    [
      { do_sample: true, temperature: 0.6, top_p: 0.9 },
      { temperature: 0.6, topK: 50, topP: 0.9 },
    ],
    [
      { do_sample: true, top_k: 0, top_p: 7, repetition_penalty: 1.1 },
      { temperature: 1, repetitionPenalty: 1.1 },
    ],
  ])('are read from %o', (config, expected) => expect(chatDefaultsOf(config)).toEqual(expected));
});
