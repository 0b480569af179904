import { Tokenizer } from '../../src';
import { createModel } from '../inference/support';

const template = [
  '{{ bos_token }}{{ mark }}{% for message in messages %}',
  "{% if message.role not in ['system', 'user', 'assistant'] %}{{ raise_exception('no such role') }}{% endif %}",
  '{{ message.role[0] }}:{{ message.content }}{{ eos_token }}{% endfor %}',
  '{% if add_generation_prompt %}a:{% endif %}',
].join('');

/** A model of characters with a chat template, whose tokenizer starts each text with <s> as Llama's does. */
export function chatModel(options = {}) {
  const { tokenizer: json } = Tokenizer.characters('abcdefghijklmnopqrstuvwxyz :,!').toJSON();
  const size = Object.keys(json.model.vocab).length;
  json.added_tokens = ['<s>', '</s>'].map((content, i) => ({
    id: size + i,
    content,
    special: true,
    normalized: false,
  }));
  json.post_processor = {
    type: 'TemplateProcessing',
    single: [{ SpecialToken: { id: '<s>', type_id: 0 } }, { Sequence: { id: 'A', type_id: 0 } }],
    special_tokens: { '<s>': { id: '<s>', ids: [size], tokens: ['<s>'] } },
  };
  const config = { bos_token: '<s>', eos_token: { content: '</s>' }, chat_template: template };
  const tokenizer = Tokenizer.fromJSON(json, config);
  return createModel({ tokenizer, vocabularySize: tokenizer.size, maxLength: 128, ...options });
}
