/** How a byte-level vocabulary cuts text into words. A GGUF file gives only a name for it, in tokenizer.ggml.pre. */

export interface WordRules {
  normalizer?: object;
  stages: object[];
  /** Whether a word that is a token is taken whole, without merging. */
  wholeWords?: boolean;
  /** Whether texts start with the start token, in a file that does not say. */
  addsStart?: boolean;
}

const bytes = (use_regex: boolean) => ({ type: 'ByteLevel', add_prefix_space: false, use_regex });

/** The patterns that came after GPT-2's differ in their words, and in what may trail punctuation. */
function splitting(words: string, trailing = String.raw`\r\n`): object[] {
  const Regex = String.raw`${words}| ?[^\s\p{L}\p{N}]+[${trailing}]*|\s*[\r\n]+|\s+(?!\S)|\s+`;
  return [{ type: 'Split', pattern: { Regex }, behavior: 'Isolated' }, bytes(false)];
}

const lead = String.raw`[^\r\n\p{L}\p{N}]?`;
const anyCase = String.raw`(?i:'s|'t|'re|'ve|'m|'ll|'d)|${lead}\p{L}+`;
const [upper, lower] = [String.raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`, String.raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`];
const threeDigits = splitting(String.raw`${anyCase}|\p{N}{1,3}`);

const families: [names: string, rules: WordRules][] = [
  ['gpt-2 phi-2 roberta-bpe', { stages: [bytes(true)] }],
  ['smollm starcoder refact', { stages: [{ type: 'Digits', individual_digits: true }, bytes(true)] }],
  ['llama-bpe llama3 llama-v3', { stages: threeDigits, wholeWords: true, addsStart: true }],
  ['smaug-bpe dbrx', { stages: threeDigits }],
  ['qwen2 deepseek-r1-qwen', { normalizer: { type: 'NFC' }, stages: splitting(String.raw`${anyCase}|\p{N}`) }],
  [
    'tekken',
    {
      stages: splitting(String.raw`${lead}${upper}*${lower}+|${lead}${upper}+${lower}*|\p{N}`, String.raw`\r\n/`),
      wholeWords: true,
      addsStart: true,
    },
  ],
];

export const wordRules = new Map(families.flatMap(([names, rules]) => names.split(' ').map((name) => [name, rules])));
