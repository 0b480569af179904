/** The files beside a tokenizer.json, gathered into what one tokenizer_config.json would hold. */
import { decodeText } from '../input/decode';
import { readSettings, readWhole } from '../storage/storage';

/** Jinja reads any kind of line break as \n, and Git on Windows changes them. */
const templateText = (bytes: Uint8Array, source: string) =>
  decodeText(bytes, { source }).replace(/\r\n?/g, '\n') || undefined;

/** As in Transformers, a template in a file of its own wins over one in tokenizer_config.json. */
export async function readTokenizerConfig(folder: string): Promise<Record<string, unknown>> {
  // Older checkpoints name their special tokens in a file of their own.
  const config = {
    ...(await readSettings(folder, 'special_tokens_map.json')),
    ...(await readSettings(folder, 'tokenizer_config.json')),
  };
  const usual =
    (await readWhole(folder, 'chat_template.jinja', templateText)) ??
    config.chat_template ??
    (await readSettings(folder, 'chat_template.json')).chat_template;
  if (usual === undefined) return config;
  const tools = await readWhole(folder, 'additional_chat_templates/tool_use.jinja', templateText);
  const both = Object.entries({ default: usual, tool_use: tools }).map(([name, template]) => ({ name, template }));
  return { ...config, chat_template: tools !== undefined && typeof usual === 'string' ? both : usual };
}
