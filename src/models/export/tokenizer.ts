/** A tokenizer's files as the tokenizers package wants them. It requires fields that we fill in, and that GGUF lacks. */
import { isRecord } from '../../data/storage/storage';
import { parseAddedToken } from '../../data/tokenizers/added-tokens';
import type { Tokenizer } from '../../data/tokenizers/tokenizer';

type Json = Record<string, unknown>;

const required: Record<string, Json> = {
  ByteLevel: { add_prefix_space: false, trim_offsets: false },
  Split: { invert: false },
  BertNormalizer: { clean_text: true, handle_chinese_chars: true, lowercase: true },
  WordPiece: { prefix: '##', cleanup: true },
};

const records = (value: unknown): Json[] => (Array.isArray(value) ? value.filter(isRecord) : []);

function template(stage: Json, tokens: Map<unknown, unknown>): Json {
  const typed = (items: unknown) =>
    records(items).map((item) =>
      Object.fromEntries(Object.entries(item).map(([kind, part]) => [kind, { type_id: 0, ...(part as Json) }])),
    );
  const special = Object.entries(stage.special_tokens as Record<string, { ids: number[] }>).map(([id, entry]) => [
    id,
    { id, tokens: entry.ids.map((token) => tokens.get(token) ?? ''), ...entry },
  ]);
  const pair = stage.pair ?? [...records(stage.single), { Sequence: { id: 'B' } }];
  return { ...stage, single: typed(stage.single), pair: typed(pair), special_tokens: Object.fromEntries(special) };
}

function completed(stage: unknown, tokens: Map<unknown, unknown>): unknown {
  if (Array.isArray(stage)) return stage.map((one) => completed(one, tokens));
  if (!isRecord(stage)) return stage ?? null;
  if (stage.type === 'TemplateProcessing') return template(stage, tokens);
  const parts = Object.entries(stage).map(([key, value]) => [key, completed(value, tokens)]);
  return { ...required[String(stage.type)], ...Object.fromEntries(parts) };
}

/** By file name. The template is text, and the others are JSON. */
export function tokenizerFiles(tokenizer: Tokenizer, { segments }: { segments?: boolean }): Json {
  const files = tokenizer.toJSON();
  const [json, { chat_template: chat, ...config }] = [files.tokenizer as Json, files.config as Json];
  const added = records(json.added_tokens).map((token) => parseAddedToken('added_tokens', token));
  const tokens = new Map(added.map(({ id, content }) => [id, content]));
  const stages = ['normalizer', 'pre_tokenizer', 'post_processor', 'decoder'].map((key) => [
    key,
    completed(json[key], tokens),
  ]);
  const model = json.model as Json;
  const pieces = model.type === 'WordPiece' && { continuing_subword_prefix: '##', max_input_chars_per_word: 100 };
  const roles = Object.entries(tokenizer.special).map(([role, id]) => [
    `${role === 'unknown' ? 'unk' : role}_token`,
    tokens.get(id),
  ]);
  return {
    'tokenizer.json': {
      version: '1.0',
      ...json,
      added_tokens: added,
      ...Object.fromEntries(stages),
      model: { ...pieces, ...model },
    },
    'tokenizer_config.json': {
      tokenizer_class: 'PreTrainedTokenizerFast',
      ...(segments && { model_input_names: ['input_ids', 'token_type_ids', 'attention_mask'] }),
      ...Object.fromEntries(roles),
      ...config,
      ...(typeof chat !== 'string' && { chat_template: chat }),
    },
    ...(typeof chat === 'string' && { 'chat_template.jinja': chat }),
  };
}
