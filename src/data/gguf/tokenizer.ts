/** A GGUF file's vocabulary, rewritten as the tokenizer.json and tokenizer_config.json that it was made from. */
import { describe } from '../options';
import type { TokenizerFiles } from '../tokenizers/builders';
import { unsupported } from '../tokenizers/schema';
import { damagedFile } from './extent';
import type { Metadata } from './header';
import { wordRules } from './pre-tokenizers';

const kinds = { normal: 1, unknown: 2, control: 3, userDefined: 4, unused: 5 };

/** The fields of tokenizer_config.json, and GGUF's names for them, misspelling included. */
const roles = { bos: 'bos', eos: 'eos', unk: 'unknown', pad: 'padding', cls: 'cls', sep: 'seperator', mask: 'mask' };

/** Many files name only one token that ends a text. llama.cpp also stops at these, and their authors rely on it. */
const endings = [
  '<|eot_id|>',
  '<|eom_id|>',
  '<|end_of_text|>',
  '<|im_end|>',
  '<|endoftext|>',
  '<end_of_turn>',
  '<eos>',
];

const instead = "The tokenizer.json of the model's original folder may work with loadTokenizer.";

/** What one kind of vocabulary decides. */
interface Stages {
  json: object;
  /** The tokens around a text, unless the file says otherwise. */
  adds: { start?: boolean; end?: boolean };
}

export class GgufVocabulary {
  readonly tokens: string[];
  private readonly kinds: number[];

  constructor(
    private readonly metadata: Metadata,
    private readonly path: string,
  ) {
    const tokens = this.list<string>('tokens', 'string');
    // BERT's are stored with a mark on the first piece of a word, in place of one on the other pieces.
    const unmarked = (token: string) =>
      token.startsWith('▁') ? token.slice(1) : /^\[.+\]$/.test(token) ? token : `##${token}`;
    this.tokens = this.get('model') === 'bert' ? tokens.map(unmarked) : tokens;
    this.kinds = this.get('token_type') ? this.perToken('token_type') : tokens.map(() => kinds.normal);
  }

  /** The tokens that end a text or a turn. */
  stopTokens(): number[] {
    const named = ['eos', 'eot', 'eom'].flatMap((role) => this.idOf(role) ?? []);
    const usual = endings.map((text) => this.tokens.indexOf(text)).filter((id) => this.kinds[id] === kinds.control);
    return [...new Set([...named, ...usual])];
  }

  files(): TokenizerFiles {
    const { tokens } = this;
    const named = Object.entries(roles).flatMap(([field, role]) => {
      const id = this.idOf(role);
      return id === undefined ? [] : [[`${field}_token`, tokens[id]]];
    });
    const config = { ...Object.fromEntries(named), chat_template: this.chatTemplates() };
    // Unused tokens only pad the table. Left out, they are never generated.
    const isUsed = (id: number) => this.kinds[id] !== kinds.unused || named.some(([, text]) => text === tokens[id]);
    const vocab = new Map([...tokens.keys()].filter(isUsed).map((id) => [tokens[id], id]));
    const added_tokens = [...vocab].flatMap(([content, id]) => {
      const special = this.kinds[id] === kinds.control || this.kinds[id] === kinds.unknown;
      const isAdded = content !== '' && (special || this.kinds[id] === kinds.userDefined);
      return isAdded ? [{ id, content, special, normalized: false }] : [];
    });
    const { json, adds } = this.stages(vocab);
    return { tokenizer: { added_tokens, post_processor: this.template(adds), ...json }, config };
  }

  private stages(vocab: Map<string, number>): Stages {
    const model = this.get('model');
    if (model === 'gpt2') return this.byteLevel(vocab);
    if (model === 'llama') return this.sentencePiece(vocab);
    if (model === 'bert') return this.wordPiece(vocab);
    throw unsupported(`the GGUF vocabulary ${describe(model)}`, instead);
  }

  private byteLevel(vocab: Map<string, number>): Stages {
    const name = this.get('pre') ?? (this.metadata['general.architecture'] === 'gpt2' ? 'gpt-2' : 'default');
    const rules = wordRules.get(String(name));
    if (!rules) throw unsupported(`the GGUF pre-tokenizer ${describe(name)}`, instead);
    const merges = this.list('merges', 'string');
    const json = {
      normalizer: rules.normalizer,
      pre_tokenizer: { type: 'Sequence', pretokenizers: rules.stages },
      model: { type: 'BPE', vocab: Object.fromEntries(vocab), merges, ignore_merges: rules.wholeWords },
      decoder: { type: 'ByteLevel' },
    };
    return { json, adds: { start: rules.addsStart } };
  }

  /** SentencePiece joins the two neighbours that make the token of highest score, which is BPE with implied merges. */
  private sentencePiece(vocab: Map<string, number>): Stages {
    const scores = this.perToken('scores');
    const joined = [...vocab].filter(([, id]) => this.kinds[id] === kinds.normal);
    const merges: string[][] = [];
    for (const [token] of joined.sort(([, a], [, b]) => scores[b] - scores[a])) {
      for (let cut = token.length - 1; cut > 0; cut--) {
        const left = token.slice(0, cut);
        if (vocab.has(left) && vocab.has(token.slice(cut))) merges.push([left, token.slice(cut)]);
      }
    }
    const replace = (from: string, content: string) => ({ type: 'Replace', pattern: { String: from }, content });
    const prefixed = (stage: object) => (this.get('add_space_prefix') === false ? [] : [stage]);
    const strip = prefixed({ type: 'Strip', content: ' ', start: 1, stop: 0 });
    const unk_token = this.tokens[this.idOf('unknown') ?? this.kinds.indexOf(kinds.unknown)];
    const json = {
      normalizer: {
        type: 'Sequence',
        normalizers: [...prefixed({ type: 'Prepend', prepend: '▁' }), replace(' ', '▁')],
      },
      model: { type: 'BPE', vocab: Object.fromEntries(vocab), merges, unk_token, byte_fallback: true, fuse_unk: true },
      decoder: {
        type: 'Sequence',
        decoders: [replace('▁', ' '), { type: 'ByteFallback' }, { type: 'Fuse' }, ...strip],
      },
    };
    return { json, adds: { start: true } };
  }

  private wordPiece(vocab: Map<string, number>): Stages {
    const [cls, sep] = ['[CLS]', '[SEP]'].map((text) => [text, vocab.get(text)]);
    const json = {
      // The file does not say whether it is cased, but its words do.
      normalizer: { type: 'BertNormalizer', lowercase: !this.tokens.some((token) => /^[A-Z]/.test(token)) },
      pre_tokenizer: { type: 'BertPreTokenizer' },
      model: { type: 'WordPiece', vocab: Object.fromEntries(vocab), unk_token: '[UNK]' },
      post_processor: { type: 'BertProcessing', cls, sep },
      decoder: { type: 'WordPiece' },
    };
    return { json, adds: {} };
  }

  private template({ start, end }: Stages['adds']): object {
    const side = (role: string, usual?: boolean) => {
      const id = this.idOf(role);
      return { ids: (this.get(`add_${role}_token`) ?? usual) && id !== undefined ? [id] : [] };
    };
    return {
      type: 'TemplateProcessing',
      single: [{ SpecialToken: { id: 'start' } }, { Sequence: { id: 'A' } }, { SpecialToken: { id: 'end' } }],
      special_tokens: { start: side('bos', start), end: side('eos', end) },
    };
  }

  private chatTemplates(): unknown {
    const { 'tokenizer.chat_template': usual, 'tokenizer.chat_template.tool_use': tools } = this.metadata;
    if (tools === undefined) return usual;
    return Object.entries({ default: usual, tool_use: tools }).map(([name, template]) => ({ name, template }));
  }

  private get(key: string): unknown {
    return this.metadata[`tokenizer.ggml.${key}`];
  }

  private idOf(role: string): number | undefined {
    const id = this.get(`${role}_token_id`);
    // Converters write -1, signed or not, for a token that does not exist.
    if (id === undefined || id === -1 || id === 2 ** 32 - 1) return undefined;
    if (typeof id === 'number' && this.tokens[id] !== undefined) return id;
    throw damagedFile(this.path, `its ${role} token is ${describe(id)}, and it has ${this.tokens.length} tokens`);
  }

  private list<T>(key: string, type: string): T[] {
    const list = this.get(key);
    if (Array.isArray(list) && list.every((item) => typeof item === type)) return list;
    throw damagedFile(this.path, `"tokenizer.ggml.${key}" is not a list of ${type}s`);
  }

  private perToken(key: string): number[] {
    const list = this.list<number>(key, 'number');
    if (list.length === this.tokens.length) return list;
    throw damagedFile(this.path, `"tokenizer.ggml.${key}" has ${list.length} items for ${this.tokens.length} tokens`);
  }
}
