/** Reading a tokenizer from disk. */
import { readFile, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { decodeText } from '../input/decode';
import { messageOf } from '../options';
import { Tokenizer } from './tokenizer';

const kindOf = (path: string) =>
  stat(path).then(
    (entry) => (entry.isDirectory() ? 'folder' : 'file'),
    () => 'missing',
  );

async function readJson(path: string): Promise<unknown> {
  const text = decodeText(await readFile(path), { source: path });
  if (text.startsWith('version https://git-lfs')) {
    throw new Error(`${path} is a Git LFS pointer, not the file itself. Run "git lfs pull" in its repository.`);
  }
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new Error(`${path} is not JSON (${messageOf(cause)}). Download or save the tokenizer again.`, { cause });
  }
}

/** The settings beside a tokenizer.json. Older checkpoints name their special tokens in a file of their own. */
async function readConfig(folder: string): Promise<object> {
  const config = {};
  for (const name of ['special_tokens_map.json', 'tokenizer_config.json']) {
    const path = join(folder, name);
    if ((await kindOf(path)) === 'file') Object.assign(config, await readJson(path));
  }
  return config;
}

/**
 * Loads a tokenizer from a tokenizer.json or from the folder that holds one. If the file has that very name, the
 * tokenizer_config.json and special_tokens_map.json beside it are read too.
 */
export async function loadTokenizer(path: string): Promise<Tokenizer> {
  const kind = await kindOf(path);
  if (kind === 'missing') throw new Error(`${path} does not exist. Give a tokenizer.json, or a folder that holds one.`);
  const file = kind === 'folder' ? join(path, 'tokenizer.json') : path;
  if ((await kindOf(file)) !== 'file') {
    throw new Error(
      `${path} has no tokenizer.json. If it has only vocab.txt, vocab.json or tokenizer.model, write one with ` +
        'AutoTokenizer.from_pretrained(folder).save_pretrained(folder) in the Python package transformers.',
    );
  }
  const json = await readJson(file);
  const config = basename(file) === 'tokenizer.json' ? await readConfig(dirname(file)) : undefined;
  try {
    return Tokenizer.fromJSON(json, config);
  } catch (cause) {
    throw new Error(`${file}: ${messageOf(cause).replace(/^Tokenizer: /, '')}`, { cause });
  }
}
