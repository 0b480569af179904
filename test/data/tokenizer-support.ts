/** Awkward texts, small tokenizers of each family, and the laws that every tokenizer obeys. */
import { expect, it } from 'vitest';
import { Random } from '../../src/data/random';
import { Tokenizer } from '../../src/data/tokenizers/tokenizer';

const fragments = [
  ...['the', 'The', 'cat', 'sat', "'s", '.', ',', '42', 'constructor', '__proto__', '$&'],
  ...[' ', ' ', ' ', '  ', '\n', '\t', '\ufeff', '\x85', '\xa0'],
  ...['é', 'e\u0301', 'İ', 'ΟΔΟΣ', 'ﬁ', '生活', '𠀀', '😀', '한'],
];

/** Seeded texts of up to 60 fragments that are hard on normalizers and on UTF-8. */
export function awkwardTexts(count: number, seed = 1): string[] {
  const random = new Random(seed);
  const text = () => Array.from({ length: random.below(60) }, () => fragments[random.below(fragments.length)]).join('');
  return Array.from({ length: count }, text);
}

/** A `vocab` field that numbers the tokens in order. */
export const numbered = (tokens: string[]) => Object.fromEntries(tokens.map((token, id) => [token, id]));

/** The tokenizer.json of a Llama-style tokenizer: no pre-tokenizer, a prefixed space and byte fallback. */
export function llamaJson() {
  const bytes = Array.from({ length: 256 }, (_, byte) => `<0x${byte.toString(16).toUpperCase().padStart(2, '0')}>`);
  const merges = ['▁ t', 'h e', '▁t he', 'a t', 'c at', '▁ cat', '▁ ▁'];
  const tokens = ['<unk>', '<s>', '</s>', ...bytes, ...'▁theca', ...merges.map((merge) => merge.replace(' ', ''))];
  return {
    added_tokens: tokens.slice(0, 3).map((content, id) => ({ id, content, special: true })),
    normalizer: {
      type: 'Sequence',
      normalizers: [
        { type: 'Prepend', prepend: '▁' },
        { type: 'Replace', pattern: { String: ' ' }, content: '▁' },
      ],
    },
    post_processor: {
      type: 'TemplateProcessing',
      single: [{ SpecialToken: { id: '<s>' } }, { Sequence: { id: 'A' } }],
      special_tokens: { '<s>': { ids: [1] } },
    },
    decoder: {
      type: 'Sequence',
      decoders: [
        { type: 'Replace', pattern: { String: '▁' }, content: ' ' },
        { type: 'ByteFallback' },
        { type: 'Fuse' },
        { type: 'Strip', content: ' ', start: 1, stop: 0 },
      ],
    },
    model: { type: 'BPE', vocab: numbered(tokens), merges, unk_token: '<unk>', byte_fallback: true, fuse_unk: true },
  };
}

/** The tokenizer.json of an uncased BERT-style tokenizer. */
export function bertJson() {
  const words = ['the', 'cat', 'cafe', 'i', 'e', '##s', '##e', '##cat', '.', ',', '生', '𠀀', 'constructor'];
  return {
    normalizer: { type: 'BertNormalizer' },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    post_processor: { type: 'BertProcessing', cls: ['[CLS]', 2], sep: ['[SEP]', 3] },
    decoder: { type: 'WordPiece' },
    model: {
      unk_token: '[UNK]',
      continuing_subword_prefix: '##',
      vocab: numbered(['[PAD]', '[UNK]', '[CLS]', '[SEP]', '[MASK]', ...words]),
    },
  };
}

/** The stretch of `text` behind each of its tokens. */
export function covered(tokenizer: Tokenizer, text: string): string[] {
  return tokenizer.encodeWithOffsets(text, { special: false }).offsets.map((range) => text.slice(...range));
}

/** Declares the tests that hold for any tokenizer, and with `lossless` those for one that keeps every character. */
export function tokenizerLaws(get: () => Tokenizer, { lossless }: { lossless: boolean }): void {
  const texts = awkwardTexts(60);

  it('gives ordered offsets on whole characters, with the ids of encode', () => {
    for (const text of texts) {
      const { ids, offsets } = get().encodeWithOffsets(text);
      expect(ids).toEqual(get().encode(text));
      expect(offsets).toHaveLength(ids.length);
      const ordered = offsets.every(([start, end], i) => {
        const [lastStart, lastEnd] = offsets[i - 1] ?? [0, 0];
        return lastStart <= start && lastEnd <= end && start <= end && end <= text.length;
      });
      expect(ordered, text).toBe(true);
      expect(covered(get(), text).join('|')).not.toMatch(/\p{Cs}/u);
    }
  });

  it('streams what the new tokens add to a prompt, wherever the prompt ends', () => {
    const random = new Random(2);
    for (const text of texts) {
      const ids = get().encode(text);
      const cut = random.below(ids.length + 1);
      const stream = get().streamDecoder(ids.slice(0, cut));
      const added = ids.slice(cut).map(stream.push).join('') + stream.flush();
      expect(added).not.toContain('\ufffd');
      expect(
        get()
          .decode(ids.slice(0, cut))
          .replace(/\ufffd$/, '') + added,
      ).toBe(get().decode(ids));
    }
  });

  it('is the same after a trip through JSON', () => {
    const { tokenizer, config } = JSON.parse(JSON.stringify(get()));
    const copy = Tokenizer.fromJSON(tokenizer, config);
    expect([copy.size, copy.special]).toEqual([get().size, get().special]);
    for (const text of texts) expect(copy.encode(text)).toEqual(get().encode(text));
  });

  if (!lossless) return;

  it('decodes to the text it encoded', () => {
    for (const text of texts) expect(get().decode(get().encode(text))).toBe(text);
  });

  it('points each token at the characters that its bytes belong to', () => {
    for (const text of texts) {
      const { ids, offsets } = get().encodeWithOffsets(text, { special: false });
      const owners = [...text.matchAll(/./gsu)].flatMap(({ 0: character, index }) =>
        Array.from(Buffer.from(character), () => [index, index + character.length]),
      );
      const lengths = ids.map((id) => get().tokenBytes(id).length);
      // A prefixed space is a byte that the text does not have.
      while (owners.length < lengths.reduce((a, b) => a + b, 0)) owners.unshift([0, 0]);
      const expected = lengths.map((length) => {
        const own = owners.splice(0, length);
        return [own[0][0], own[length - 1][1]];
      });
      expect(offsets).toEqual(expected);
    }
  });
}
