/** Reading a tokenizer from disk. */
import { readFile, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { readMetadata } from '../gguf/file';
import { GgufVocabulary } from '../gguf/tokenizer';
import { decodeText } from '../input/decode';
import { messageOf } from '../options';
import { readTokenizerConfig } from './settings';
import { Tokenizer } from './tokenizer';
import { readWordList } from './word-list';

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

async function readFiles(file: string): Promise<{ tokenizer: unknown; config?: unknown }> {
  if (/\.gguf$/i.test(file)) return new GgufVocabulary(await readMetadata(file), file).files();
  const tokenizer = await readJson(file);
  return basename(file) === 'tokenizer.json'
    ? { tokenizer, config: await readTokenizerConfig(dirname(file)) }
    : { tokenizer };
}

async function readOlderFolder(folder: string): Promise<{ tokenizer: unknown; config?: unknown }> {
  const config = await readTokenizerConfig(folder);
  const tokenizer = await readWordList(folder, config);
  if (tokenizer) return { tokenizer, config };
  throw new Error(
    `${folder} has no tokenizer.json. If it has only vocab.json or tokenizer.model, write one with ` +
      'AutoTokenizer.from_pretrained(folder).save_pretrained(folder) in the Python package transformers.',
  );
}

/**
 * Loads a tokenizer from a tokenizer.json, from a folder that holds one or a BERT's vocab.txt, or from a .gguf file. If a
 * JSON file has that very name, the settings and chat templates beside it are read too.
 */
export async function loadTokenizer(path: string): Promise<Tokenizer> {
  const kind = await kindOf(path);
  if (kind === 'missing') throw new Error(`${path} does not exist. Give a tokenizer.json, or a folder that holds one.`);
  const inFolder = join(path, 'tokenizer.json');
  const file = (await kindOf(inFolder)) === 'file' ? inFolder : path;
  const { tokenizer, config } = await (kind === 'folder' && file === path ? readOlderFolder(path) : readFiles(file));
  try {
    return Tokenizer.fromJSON(tokenizer, config);
  } catch (cause) {
    throw new Error(`${file}: ${messageOf(cause).replace(/^Tokenizer: /, '')}`, { cause });
  }
}
