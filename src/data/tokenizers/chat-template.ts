/** A conversation as the text that a model was trained to continue, by the Jinja template that came with it. */
// @ts-expect-error The package has a CommonJS build, but declares its types for ES modules only.
import { Template } from '@huggingface/jinja';
import { describe, messageOf } from '../options';
import { isRecord } from '../storage/storage';

/** Further keys, such as `tool_calls`, reach the template as they are. */
export interface ChatMessage {
  /** 'system', 'user', 'assistant', or another that the template knows. */
  role: string;
  content: string;
  [key: string]: unknown;
}

export const isConversation = (input: unknown): input is readonly ChatMessage[] =>
  Array.isArray(input) && isRecord(input[0]);

export function checkMessages(messages: unknown): asserts messages is readonly ChatMessage[] {
  if (!Array.isArray(messages)) throw new Error(`Expected an array of messages, but got ${describe(messages)}.`);
  const bad = messages.findIndex(
    (one) => !isRecord(one) || typeof one.role !== 'string' || (typeof one.content !== 'string' && !one.tool_calls),
  );
  if (bad >= 0) throw new Error(`Message ${bad} needs a "role" and a "content" that are strings.`);
}

export class ChatTemplate {
  private readonly sources: Record<string, string> = {};
  private readonly compiled = new Map<string, Template>();
  /** bos_token and its like, which templates write by name. */
  private readonly tokens: Record<string, string> = {};

  /** @param config The contents of tokenizer_config.json. */
  constructor(config: unknown) {
    const settings = isRecord(config) ? config : {};
    const { chat_template: given } = settings;
    for (const one of Array.isArray(given) ? given : [{ name: 'default', template: given }])
      if (isRecord(one) && typeof one.template === 'string') this.sources[String(one.name)] = one.template;
    for (const [key, value] of Object.entries(settings)) {
      const text = isRecord(value) ? value.content : value;
      if (key.endsWith('_token') && typeof text === 'string') this.tokens[key] = text;
    }
  }

  /** @param variables Anything else that the template reads. They win over `add_generation_prompt: true`. */
  render(messages: readonly ChatMessage[], variables: Record<string, unknown> = {}): string {
    checkMessages(messages);
    const source = (variables.tools ? this.sources.tool_use : undefined) ?? this.sources.default;
    if (source === undefined) {
      throw new Error(
        'This model has no chat template, so it was probably not trained to chat. Use its instruct version, or give generate a text.',
      );
    }
    try {
      const template = this.compiled.get(source) ?? new Template(source);
      this.compiled.set(source, template);
      return template.render({ ...this.tokens, add_generation_prompt: true, ...variables, messages });
    } catch (cause) {
      throw new Error(`The model's chat template cannot write these messages: ${messageOf(cause)}`, { cause });
    }
  }
}
