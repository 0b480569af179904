/** Real models and tokenizers against Transformers and sentence-transformers. */
import { cpSync } from 'node:fs';
import { expect, it } from 'vitest';
import { loadModel, loadTokenizer } from '../../src';
import { checkTensors, own, temporaryFolder } from '../api/support';
import { expectWithin, readJsonFile } from '../models/folders';
import { vocabularyKeys, writeGguf } from '../models/gguf-files';
import { describeOracle, expectSameExport, exportsOf, modelPath, oracleOfSuite, readFloats } from './python';

const say = (role, content) => ({ role, content });
const request = [say('user', 'Write a long story about a lighthouse keeper and her cat.')];
const turns = [say('user', ' Hi! Ça va? 你好 🙂\n'), say('assistant', 'Fine.\n\n- 1234'), say('user', '{{ x }} <b>&')];
const weather = { name: 'weather', description: 'Today’s, by city', parameters: { type: 'object', required: [] } };
const chats = [
  { messages: request },
  { messages: [say('system', 'Be brief.'), ...turns] },
  { messages: turns, variables: { enable_thinking: false, tools: [{ type: 'function', function: weather }] } },
];
const texts = [
  'The quick brown fox jumps over the lazy dog.',
  "I'LL pay $1234567.89, won't I?",
  'def f(x):\n\tif x:\n        return  x**2\r\n\n',
  'Ünïcödé naïve Ελληνικά русский 日本語のテキスト 🙂👩‍👩‍👧',
  '\ufeffusing System; using more',
  'A sentence that comes again and again, past what the encoder reads. '.repeat(30),
];
// How llama.cpp's converter describes each vocabulary.
const vocabularies = {
  qwen3: { model: 'gpt2', pre: 'qwen2' },
  llama3: { model: 'gpt2', pre: 'llama-bpe', bos_token_id: 128000 },
  gemma3: { model: 'llama', add_space_prefix: false, bos_token_id: 2 },
};
const names = Object.keys(vocabularies);

const needs = {
  modules: ['transformers', 'gguf', 'accelerate', 'sentence_transformers'],
  models: ['smollm2', 'smollm2-folder', 'minilm', ...names],
};

describeOracle('real models', needs, () => {
  checkTensors();
  const [smollm2, published, minilm] = ['smollm2', 'smollm2-folder', 'minilm'].map(modelPath);
  const tokenizers = Object.fromEntries(names.map((name) => [name, modelPath(name)]));
  const exports = exportsOf({ smollm2 }, [504, 2365, 6354, 16438, 27003, 690, 260, 23790]);
  const oracle = oracleOfSuite('real.py', { smollm2, published, minilm, tokenizers, request, chats, texts, exports });

  it("SmolLM2's merged export gives the same logits and chat prompt", () => {
    const result = oracle.output.exports.smollm2;
    console.info('SmolLM2 exported, largest difference:', expectSameExport(result, 1e-3));
    expect(result.theirs).toMatchObject({ prompt: oracle.output.prompt, stops: [2, 0] });
  });

  it("SmolLM2's GGUF file gives the same logits and the same 64 greedy tokens", async () => {
    const [model, { prompt, reply }] = [own(await loadModel(smollm2, { quantize: 'none' })), oracle.output];
    expect(reply).toHaveLength(64);
    expect((await model.generate(request, { maxTokens: 64 })).ids).toEqual(reply);
    const logits = await own(model.logits([...prompt, ...reply])).data();
    console.info('SmolLM2, largest difference:', expectWithin(logits, readFloats(oracle.path('logits.bin')), 1e-3));
  });

  it("SmolLM2's published folder gives the same logits", async () => {
    const [model, { prompt, reply }] = [own(await loadModel(published)), oracle.output];
    const logits = await own(model.logits([...prompt, ...reply])).data();
    expectWithin(logits, readFloats(oracle.path('published.bin')), 1e-3);
  });

  it.each(['smollm2', ...names])('%s writes the same chat prompts', async (name) => {
    const tokenizer = await loadTokenizer(modelPath(name));
    const prompts = chats.map(({ messages, variables }) => tokenizer.encodeChat(messages, variables));
    expect(prompts).toEqual(oracle.output.chats[name]);
    expect(texts.map((text) => tokenizer.encode(text))).toEqual(oracle.output.texts[name]);
  });

  it.each(names)("%s's vocabulary cuts text alike when it comes from a GGUF file", async (name) => {
    const keys = vocabularyKeys(readJsonFile(modelPath(name), 'tokenizer.json'), vocabularies[name]);
    const tokenizer = await loadTokenizer(writeGguf(keys));
    expect(texts.map((text) => tokenizer.encode(text))).toEqual(oracle.output.texts[name]);
    expect(texts.map((text) => tokenizer.decode(tokenizer.encode(text)))).toEqual(texts);
  });

  it.each(['tokenizer.json', 'vocab.txt'])(
    "MiniLM's embeddings are those of sentence-transformers, with %s alone",
    async (kept) => {
      const [folder, other] = [temporaryFolder(), kept === 'vocab.txt' ? 'tokenizer.json' : 'vocab.txt'];
      cpSync(minilm, folder, { recursive: true, filter: (path) => !path.endsWith(other) });
      const vectors = await own(await loadModel(folder)).embed(texts);
      const cosines = oracle.output.embeddings.map((theirs, i) => {
        const dot = theirs.reduce((sum, value, j) => sum + value * vectors[i][j], 0);
        return dot / Math.hypot(...theirs) / Math.hypot(...vectors[i]);
      });
      console.info('MiniLM, least cosine:', Math.min(...cosines));
      expect(Math.min(...cosines)).toBeGreaterThan(0.9999);
      expectWithin(
        vectors.flatMap((vector) => [...vector]),
        oracle.output.embeddings,
      );
    },
  );
});
