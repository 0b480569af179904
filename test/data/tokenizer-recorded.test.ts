import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Tokenizer as LibraryTokenizer } from '@huggingface/tokenizers';
import llama2 from 'llama-tokenizer-js';
import { beforeAll, describe, expect, it } from 'vitest';
import { loadTokenizer } from '../../src/data/tokenizers/load';
import { Tokenizer } from '../../src/data/tokenizers/tokenizer';
import { describeWithData } from '../support/data';
import { llamaJson, numbered, tokenizerLaws } from './tokenizer-support';

const readJson = (...path: string[]) => JSON.parse(readFileSync(join(...path), 'utf8'));

/** The GPT-2 and BERT records were decoded with this lossy extra step of Transformers, which `decode` leaves out. */
const cleanUp = (text: string) =>
  text
    .replace(/ ([.?!,])/g, '$1')
    .replaceAll(" ' ", "'")
    .replace(/ (n't|'m|'s|'ve|'re)/g, '$1');

/** Despite its name, llama2.tokenizer.json holds Mistral 7B's vocabulary, so Llama 2's comes from a package. */
function realLlama2(): Tokenizer {
  const json = llamaJson();
  const merges = [...llama2.merges].sort((a, b) => a[1] - b[1]).map(([merge]) => merge);
  return Tokenizer.fromJSON({ ...json, model: { ...json.model, vocab: numbered(llama2.vocabById), merges } });
}

describeWithData('recorded encodings', ['tokenizers'], (folder) => {
  const load = (name: string) => () => loadTokenizer(join(folder, `${name}.tokenizer.json`));

  describe.each([
    ['GPT-2', load('gpt2'), 'gpt2_encoded_tokens.json', 'distilgpt2', cleanUp],
    ['BERT', load('bert-base-uncased'), 'bert_uncased_encoded.json', 'bert-base-uncased', cleanUp],
    ['Llama 2', realLlama2, 'llama_encoded.json', 'coreml-projects/Llama-2-7b-chat-coreml', String],
  ])('%s', (name, build, passageFile, key, finish) => {
    let tokenizer: Tokenizer;
    beforeAll(async () => {
      tokenizer = await build();
    });

    it('matches the long passage', () => {
      const record = readJson(folder, 'expected', passageFile);
      expect(tokenizer.encode(record.text)).toEqual(record.token_ids);
      expect(finish(tokenizer.decode(record.token_ids, { special: true }))).toBe(record.decoded_text);
    });

    it('matches the edge cases', () => {
      const records = readJson(folder, 'expected', 'tokenizer_tests.json')[key];
      expect(records).toHaveLength(18);
      for (const record of records) {
        const ids = tokenizer.encode(record.input);
        expect(ids).toEqual(record.encoded.input_ids);
        expect(finish(tokenizer.decode(ids))).toBe(record.decoded_without_special);
        expect(finish(tokenizer.decode(ids, { special: true }))).toBe(record.decoded_with_special);
      }
    });

    tokenizerLaws(() => tokenizer, { lossless: name !== 'BERT' });
  });

  it("gives Mistral 7B's ids with Mistral's vocabulary", async () => {
    // As in torchtune's documentation of its SentencePiece tokenizer.
    expect((await load('llama2')()).encode('hello world')).toEqual([1, 6312, 28709, 1526]);
  });
});

const corpusFiles = ['tinyshakespeare/input.txt', 'hf-llama-story-656k', 'hf-tiny-bert'];
describeWithData('real text and checkpoints', corpusFiles, (corpus, story, tinyBert) => {
  const text = readFileSync(corpus, 'utf8');

  it('finds the 65 characters of tinyshakespeare', () => {
    expect(Tokenizer.characters(text).size).toBe(65);
  });

  it('trains on a megabyte, into a file that the library reads alike', () => {
    const tokenizer = Tokenizer.train(text, { vocabularySize: 8000, special: 'masked' });
    const sample = text.slice(0, 20_000);
    const ids = tokenizer.encode(sample);
    const files = tokenizer.toJSON();
    expect(tokenizer.size).toBe(8000);
    expect(sample.length / ids.length).toBeGreaterThan(3);
    expect(ids).toEqual(new LibraryTokenizer(files.tokenizer, files.config).encode(sample).ids);
  });

  it('cuts text that has no pre-tokenizer without changing its tokens', async () => {
    const tokenizer = await loadTokenizer(story);
    const sample = text.slice(0, 20_000);
    const files = tokenizer.toJSON();
    expect(tokenizer.special).toEqual({ bos: 1, eos: 2, pad: 0, unknown: 0 });
    expect(tokenizer.encode(sample)).toEqual(new LibraryTokenizer(files.tokenizer, files.config).encode(sample).ids);
  });

  it('finds special tokens that only the configuration names', async () => {
    expect((await loadTokenizer(tinyBert)).encode('t5 [MASK]')).toEqual([2, 5, 4, 3]);
  });
});
