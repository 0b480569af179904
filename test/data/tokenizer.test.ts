import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { loadTokenizer } from '../../src';
import { Random } from '../../src/data/random';
import { Tokenizer } from '../../src/data/tokenizers/tokenizer';
import { trainBpe } from '../../src/data/tokenizers/train-bpe';
import { awkwardTexts, bertJson, covered, llamaJson, numbered, tokenizerLaws } from './tokenizer-support';

const corpus = awkwardTexts(200, 7);
const llama = Tokenizer.fromJSON(llamaJson());
const bert = Tokenizer.fromJSON(bertJson());

describe.each([
  ['bytes', Tokenizer.bytes({ special: 'causal' }), true],
  ['characters', Tokenizer.characters(corpus), true],
  ['trained BPE', Tokenizer.train(corpus, { vocabularySize: 400, special: 'masked' }), true],
  ['lower-casing BPE', Tokenizer.train(corpus, { vocabularySize: 400, lowercase: true }), false],
  ['Llama style', llama, true],
  ['BERT style', bert, false],
])('%s', (_, tokenizer, lossless) => tokenizerLaws(() => tokenizer, { lossless }));

describe('offsets', () => {
  it('pass through lower-casing, accent stripping and removed characters', () => {
    const text = ' İ  CAFÉS,cafe\u0301 c\u200bat生𠀀 dog[MASK]';
    expect(covered(bert, text)).toEqual([
      'İ',
      'CAFÉ',
      'S',
      ',',
      'cafe\u0301',
      'c\u200bat',
      '生',
      '𠀀',
      'dog',
      '[MASK]',
    ]);
    expect(bert.decode(bert.encode(text), { special: true })).toBe('[CLS] i cafes, cafe cat 生 𠀀 [UNK] [MASK] [SEP]');
  });

  it('are empty for template tokens and for a lone prefixed space', () => {
    expect(bert.encodeWithOffsets('cat').offsets.join(' ')).toBe('0,0 0,3 3,3');
    expect(covered(llama, 'é cat</s>the')).toEqual(['', 'é', 'é', ' cat', '</s>', 'the']);
  });
});

describe('decoding', () => {
  it('keeps the space between a prompt and its continuation, but not the prefixed one', () => {
    const [bos, the, cat] = llama.encode('the cat');
    expect(llama.streamDecoder([bos, the]).push(cat)).toBe(' cat');
    expect(llama.streamDecoder([bos]).push(cat)).toBe('cat');
    expect(Buffer.from(llama.tokenBytes(cat)).toString()).toBe(' cat');
  });

  it('holds back half a character, and owns up to one at the end', () => {
    const stream = Tokenizer.bytes().streamDecoder();
    expect([0xe2, 0x82, 0xac, 0xe2].map(stream.push)).toEqual(['', '', '€', '']);
    expect(stream.flush()).toBe('\ufffd');
  });

  it('refuses an id outside the vocabulary', () => {
    for (const id of [256, -1, 1.5]) expect(() => Tokenizer.bytes().decode([id])).toThrow(/ids run from 0 to 255/);
  });
});

describe('new tokenizers', () => {
  it('put special tokens after the ordinary ones', () => {
    const causal = Tokenizer.bytes({ special: 'causal' });
    expect([causal.size, causal.special]).toEqual([257, { eos: 256 }]);
    expect(causal.encode('a<|endoftext|>')).toEqual([97, 256]);
    const masked = Tokenizer.characters('ba[MASK]', { special: 'masked' });
    expect(masked.special).toEqual({ pad: 2, cls: 3, sep: 4, mask: 5 });
    expect([masked.encode('ab'), masked.encode('ab', { special: false })]).toEqual([
      [3, 0, 1, 4],
      [0, 1],
    ]);
    expect([1, 2].map((id) => masked.isSpecial(id))).toEqual([false, true]);
  });

  it('name a character that they lack', () => {
    expect(() => Tokenizer.characters('abc').encode('a😀')).toThrow(/"😀" \(U\+1F600\) is not in the vocabulary/);
  });

  it('reach the size asked for, whatever the order of the documents', () => {
    const options = { vocabularySize: 350, special: 'causal' } as const;
    const tokenizer = Tokenizer.train(corpus, options);
    expect(tokenizer.size).toBe(350);
    expect(Tokenizer.train([...corpus].reverse().values(), options).toJSON()).toEqual(tokenizer.toJSON());
    expect(Tokenizer.train('abab', options).size).toBe(259);
  });

  it('refuse impossible requests', () => {
    expect(() => Tokenizer.train('a', { vocabularySize: 258, special: 'masked' })).toThrow(/at least 260/);
    expect(() => Tokenizer.train([''], { vocabularySize: 300 })).toThrow(/empty/);
  });

  it('learn the merges that recounting every pair would', () => {
    const random = new Random(3);
    const word = () => Array.from({ length: 1 + random.below(12) }, () => 'aabc'[random.below(4)]).join('');
    const words = new Map(Array.from({ length: 80 }, () => [word(), 1 + random.below(4)]));
    const { tokens, merges } = trainBpe(words, [...'abc'], 90);
    expect(tokens).toHaveLength(90);
    let spelled = [...words].map(([text, count]) => ({ parts: [...text], count }));
    for (const [left, right] of merges) {
      const counts = new Map<string, number>();
      for (const { parts, count } of spelled) {
        for (const pair of parts.slice(1).map((part, i) => `${parts[i]} ${part}`)) {
          counts.set(pair, (counts.get(pair) ?? 0) + count);
        }
      }
      expect(counts.get(`${left} ${right}`)).toBe(Math.max(...counts.values()));
      const pair = new RegExp(`\\b${left} ${right}\\b`, 'g');
      spelled = spelled.map(({ parts, count }) => ({
        parts: parts
          .join(' ')
          .replace(pair, left + right)
          .split(' '),
        count,
      }));
    }
  });
});

describe('tokenizer.json', () => {
  const wordsOf = (stages: object, text: string) =>
    covered(Tokenizer.fromJSON({ ...stages, model: { type: 'WordLevel', vocab: { '?': 0 }, unk_token: '?' } }), text);
  const dashes = (behavior: string, invert = false) => ({ type: 'Split', pattern: { String: '-' }, behavior, invert });

  it.each([
    [dashes('Removed'), 'a-b--c', 'a|b|c'],
    [dashes('Isolated'), 'a-b--c', 'a|-|b|-|-|c'],
    [dashes('MergedWithPrevious'), 'a-b--c', 'a-|b-|-|c'],
    [dashes('MergedWithNext'), 'a-b--c', 'a|-b|-|-c'],
    [dashes('Contiguous'), 'a-b--c', 'a|-|b|--|c'],
    [dashes('Isolated', true), 'a-b', 'a|-|b'],
    [{ type: 'Split', pattern: { Regex: "(?i:'s)" }, behavior: 'Isolated' }, "IT'Sa", "IT|'S|a"],
    [{ type: 'Whitespace' }, 'naïve cat?!', 'naïve|cat|?!'],
    [{ type: 'Punctuation' }, 'a?!', 'a|?|!'],
    [{ type: 'Digits', individual_digits: true }, 'a٣4', 'a|٣|4'],
    [{ type: 'Metaspace', replacement: '▁' }, 'a b  c', 'a| b| | c'],
    [{ type: 'FixedLength', length: 2 }, 'a😀b', 'a😀|b'],
  ])('cuts words with %j', (pre_tokenizer, text, expected) => {
    expect(wordsOf({ pre_tokenizer }, text).join('|')).toBe(expected);
  });

  it.each(['NFC', 'NFD', 'NFKC', 'NFKD'])('normalizes to %s as for the whole string', (type) => {
    const tokenizer = Tokenizer.fromJSON({ ...Tokenizer.bytes().toJSON().tokenizer, normalizer: { type } });
    const text = `${corpus[0]}\u0301\u1112\u1161\u11ab하\u11abㄱㅏｶﾞq\u0307\u0323`;
    expect(tokenizer.decode(tokenizer.encode(text))).toBe(text.normalize(type));
  });

  it('follows the flags of added tokens', () => {
    const added_tokens = [
      { id: 1, content: '<l>', lstrip: true },
      { id: 2, content: '<r>', rstrip: true },
      { id: 3, content: 'cat', single_word: true },
      { id: 4, content: '<l>>', normalized: false },
    ];
    const words = wordsOf({ added_tokens, normalizer: { type: 'Lowercase' } }, 'a  <l> <r> cats CAT<l>>');
    expect(words).toEqual(['a', '  <l>', ' ', '<r> ', 'cats ', 'CAT', '<l>>']);
  });

  it('picks the likeliest Unigram cut and joins unknown characters', () => {
    const vocab = Object.entries({ '<unk>': 0, a: -2, b: -2, c: -2, ab: -3, bc: -1 });
    const tokenizer = Tokenizer.fromJSON({ model: { type: 'Unigram', vocab, unk_id: 0 } });
    expect(covered(tokenizer, 'abcxy'.repeat(30)).join('|')).toBe(Array(30).fill('a|bc|xy').join('|'));
  });

  it('takes roles from the configuration, else from the usual spellings', () => {
    expect(llama.special).toEqual({ bos: 1, eos: 2, unknown: 0 });
    expect(bert.special).toEqual({ pad: 0, unknown: 1, cls: 2, sep: 3, mask: 4 });
    const config = {
      tokenizer_class: 'LlamaTokenizer',
      pad_token: { content: '</s>' },
      add_bos_token: false,
      add_eos_token: true,
    };
    const configured = Tokenizer.fromJSON(llamaJson(), config);
    expect([configured.special.pad, configured.encode('')]).toEqual([2, [2]]);
    expect(Tokenizer.fromJSON({ model: { vocab: numbered(['<s>']), merges: [] } }).special).toEqual({});
    expect(() => Tokenizer.fromJSON(llamaJson(), { eos_token: '<end>' })).toThrow(/eos_token is "<end>"/);
  });

  const { model } = llamaJson();
  it.each([
    [{ normalizer: { type: 'Precompiled' } }, /normalizer "Precompiled" is not supported/],
    [{ pre_tokenizer: { type: 'UnicodeScripts' } }, /"UnicodeScripts" is not supported/],
    [{ pre_tokenizer: { ...dashes('Isolated'), pattern: { Regex: '\\Ga' } } }, /\\G in pre_tokenizer.pattern/],
    [{ pre_tokenizer: dashes('Sideways') }, /pre_tokenizer.behavior must be one of/],
    [{ decoder: { type: 'CTC' } }, /decoder "CTC" is not supported/],
    [{ decoder: { type: 'Sequence', decoders: [{ type: 'Fuse' }, { type: 'WordPiece' }] } }, /after tokens are joined/],
    [{ model: { ...model, dropout: 0.1 } }, /model.dropout/],
    [{ model: { ...model, continuing_subword_prefix: '##' } }, /model.continuing_subword_prefix/],
    [{ model: { ...model, merges: ['t t'] } }, /model.merges.0/],
    [{ model: undefined }, /model is missing/],
  ])('refuses by name, case %#', (change, message) => {
    expect(() => Tokenizer.fromJSON({ ...llamaJson(), ...change })).toThrow(message);
  });
});

it("reads a BERT's vocab.txt by the settings beside it", async () => {
  const folder = await mkdtemp(join(tmpdir(), 'longspan-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const write = (name, value) =>
    writeFile(join(folder, name), typeof value === 'string' ? value : JSON.stringify(value));
  const idsOf = async (text) => (await loadTokenizer(folder)).encode(text);
  const words = ['[PAD]', '[UNK]', '[CLS]', '[SEP]', '[MASK]', 'cafe', 'Café', '##s', '!'];
  await write('vocab.txt', `\ufeff${words.join('\r\n')}\r\n`);
  expect(await idsOf('Cafés! [MASK] x')).toEqual([2, 5, 7, 8, 4, 1, 3]);
  await write('tokenizer_config.json', { do_lower_case: false });
  await write('added_tokens.json', { x: 9 });
  expect(await idsOf('Cafés x')).toEqual([2, 6, 7, 9, 3]);
  await write('vocab.txt', words.slice(0, 3).join('\n'));
  await expect(idsOf('')).rejects.toThrow(/has no line "\[SEP\]"/);
  await write('tokenizer_config.json', { tokenizer_class: 'BertJapaneseTokenizer' });
  await expect(idsOf('')).rejects.toThrow(/has no tokenizer.json/);
});

it('loads a folder or a file, and says what is wrong with either', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'longspan-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const file = join(folder, 'tokenizer.json');
  await expect(loadTokenizer(file)).rejects.toThrow(/does not exist/);
  await expect(loadTokenizer(folder)).rejects.toThrow(/has no tokenizer.json/);
  await writeFile(file, '{"model":');
  await expect(loadTokenizer(folder)).rejects.toThrow(/tokenizer.json is not JSON/);
  await writeFile(file, `\ufeff${JSON.stringify(llamaJson())}`);
  await writeFile(join(folder, 'tokenizer_config.json'), '{"pad_token": "<unk>"}');
  for (const path of [folder, file]) expect((await loadTokenizer(path)).special.pad).toBe(0);
});
