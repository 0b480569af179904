/** The vocab.txt of a BERT, which older folders have in place of a tokenizer.json: a token on each line. */
import { decodeText } from '../input/decode';
import { isRecord, readSettings, readWhole } from '../storage/storage';

/** Other classes, such as the Japanese one, cut words by rules of their own before they use such a file. */
const plainClasses = /^(Bert|DistilBert|Electra|MobileBert)Tokenizer(Fast)?$/;

function linesOf(bytes: Uint8Array, source: string): string[] {
  const text = decodeText(bytes, { source });
  return text.replace(/(\r\n?|\n)+$/, '').split(/\r\n?|\n/);
}

/** The tokenizer.json that Transformers would build, or undefined if the folder has no such list or another class. */
export async function readWordList(folder: string, config: Record<string, unknown>): Promise<object | undefined> {
  const { tokenizer_class: named } = { ...(await readSettings(folder, 'config.json')), ...config };
  if (named != null && !plainClasses.test(String(named))) return undefined;
  const words = await readWhole(folder, 'vocab.txt', linesOf);
  if (!words) return undefined;

  const [cls, sep, unknown] = ['cls', 'sep', 'unk'].map((role) => {
    const given = config[`${role}_token`] ?? `[${role.toUpperCase()}]`;
    const text = String(isRecord(given) ? given.content : given);
    if (words.includes(text)) return [text, words.lastIndexOf(text)];
    throw new Error(`The vocab.txt in ${folder} has no line "${text}". Download it again.`);
  });
  const added = Object.entries(await readSettings(folder, 'added_tokens.json'));
  const listed = new Set(Object.keys(config.added_tokens_decoder ?? {}));
  return {
    added_tokens: added.filter(([, id]) => !listed.has(String(id))).map(([content, id]) => ({ id, content })),
    normalizer: {
      type: 'BertNormalizer',
      lowercase: config.do_lower_case ?? true,
      strip_accents: config.strip_accents ?? null,
      handle_chinese_chars: config.tokenize_chinese_chars ?? true,
    },
    pre_tokenizer: { type: 'BertPreTokenizer' },
    model: { type: 'WordPiece', vocab: Object.fromEntries(words.map((word, id) => [word, id])), unk_token: unknown[0] },
    post_processor: { type: 'BertProcessing', cls, sep },
    decoder: { type: 'WordPiece' },
  };
}
