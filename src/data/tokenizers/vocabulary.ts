/** Joins tokenizer.json and tokenizer_config.json into one account of which tokens exist and what each is for. */
import * as v from '../valibot';
import { type AddedToken, parseAddedToken } from './added-tokens';
import type { Model } from './model';
import { damaged, fields } from './schema';
import { createTemplate, type Template } from './template';

/** The ids of the tokens that have a role. A role that the tokenizer lacks is absent. */
export interface SpecialTokens {
  bos?: number;
  eos?: number;
  pad?: number;
  cls?: number;
  sep?: number;
  mask?: number;
  unknown?: number;
}

/** Every token of a tokenizer. */
export interface Vocabulary {
  /** Spellings by id. Ids that a file leaves unused are gaps. */
  tokens: (string | undefined)[];
  added: AddedToken[];
  special: SpecialTokens;
  specialIds: Set<number>;
  template: Template;
}

/** Each role, its field in tokenizer_config.json, and its usual spellings from the most to the least telling. */
const roles: [keyof SpecialTokens, string, string[]][] = [
  ['bos', 'bos_token', ['<|begin_of_text|>', '<s>', '<bos>', '[BOS]', '<|startoftext|>', '<|endoftext|>']],
  ['eos', 'eos_token', ['<|end_of_text|>', '</s>', '<eos>', '[EOS]', '<|endoftext|>']],
  ['pad', 'pad_token', ['[PAD]', '<pad>', '<|pad|>', '<|padding|>']],
  ['cls', 'cls_token', ['[CLS]', '<cls>']],
  ['sep', 'sep_token', ['[SEP]', '<sep>']],
  ['mask', 'mask_token', ['[MASK]', '<mask>']],
  ['unknown', 'unk_token', ['[UNK]', '<unk>']],
];

const spelling = v.union(
  [
    v.string(),
    v.pipe(
      v.object({ content: v.string() }),
      v.transform((token) => token.content),
    ),
  ],
  'the text of a token',
);

/** Builds the vocabulary from the model, the rest of tokenizer.json, and the configuration. */
export function createVocabulary(model: Model, json: unknown, givenConfig: unknown): Vocabulary {
  const file = fields('', { added_tokens: v.nullish(v.array(v.unknown()), []) }, json);
  const config = fields(
    'tokenizer_config',
    {
      added_tokens_decoder: v.nullish(v.record(v.string(), v.looseObject({})), {}),
      additional_special_tokens: v.nullish(v.array(spelling), []),
    },
    givenConfig,
  );
  const listed = [
    ...Object.entries(config.added_tokens_decoder).map(([id, token]) =>
      parseAddedToken(`tokenizer_config.added_tokens_decoder.${id}`, { ...token, id: Number(id) }),
    ),
    ...file.added_tokens.map((token, i) => parseAddedToken(`added_tokens.${i}`, token)),
  ];
  const added = new Map(listed.map((token) => [token.content, token]));

  const tokens: (string | undefined)[] = [];
  for (const [token, id] of model.ids) tokens[id] = token;
  for (const { content, id } of added.values()) tokens[id] = content;
  if (tokens.length === 0) throw damaged('model.vocab is empty');

  const makeSpecial = (content: string, field: string): number => {
    const id = added.get(content)?.id ?? model.ids.get(content);
    if (id === undefined) throw damaged(`tokenizer_config.${field} is "${content}", which is not in the vocabulary`);
    added.set(content, parseAddedToken(field, { ...added.get(content), id, content, special: true }));
    return id;
  };
  // A subword vocabulary can hold "<s>" as ordinary text, so there a usual spelling counts only as an added token.
  const hasWholeWords = model.type === 'WordPiece' || model.type === 'WordLevel';
  const isReserved = (content: string) => added.get(content)?.special ?? (hasWholeWords && model.ids.has(content));

  const special: SpecialTokens = {};
  for (const [role, field, usual] of roles) {
    const named = fields('tokenizer_config', { [field]: v.nullish(spelling) }, config)[field];
    const content = named === undefined ? usual.find(isReserved) : named;
    if (content) special[role] = makeSpecial(content, field);
  }
  if (model.unknown !== undefined) special.unknown ??= model.unknown;
  for (const content of config.additional_special_tokens) makeSpecial(content, 'additional_special_tokens');

  const template = overrideTemplate(createTemplate(file.post_processor), config, special);
  const specialIds = new Set([...template.before, ...template.after, ...Object.values(special)]);
  for (const id of specialIds) {
    if (tokens[id] === undefined) throw damaged(`the special token ${id} is not in the vocabulary`);
  }
  for (const token of added.values()) if (token.special) specialIds.add(token.id);
  return { tokens, added: [...added.values()], special, specialIds, template };
}

/** Transformers rebuilds a Llama tokenizer's template from two flags, so those are what its models were trained with. */
function overrideTemplate(template: Template, config: Record<string, unknown>, special: SpecialTokens): Template {
  if (!String(config.tokenizer_class).includes('LlamaTokenizer')) return template;
  const side = (wanted: unknown, id: number | undefined, otherwise: number[]) => {
    if (typeof wanted !== 'boolean' || id === undefined) return otherwise;
    return wanted ? [id] : [];
  };
  return {
    ...template,
    before: side(config.add_bos_token, special.bos, template.before),
    after: side(config.add_eos_token, special.eos, template.after),
  };
}
