import { existsSync } from 'node:fs';
import { loadTokenizer, Tokenizer } from '../../index';
import { type DataFlags, flagName, pick } from '../flags';

const defaultSize = 4096;

/** The tokenizer flags with their defaults. */
export function tokenizerChoice(flags: DataFlags, fallback: string): DataFlags {
  const bpe = pick(flags, ['vocabularySize', 'lowercase']);
  const [extra] = Object.keys(bpe);
  const tokenizer = flags.tokenizer ?? (extra ? 'bpe' : fallback);
  if (tokenizer === 'bpe') return { tokenizer, vocabularySize: defaultSize, ...bpe };
  if (extra) throw new Error(`${flagName(extra)} applies only to --tokenizer bpe.`);
  return { tokenizer };
}

/** Merges are learned from `training` alone. `test` only adds to the alphabet of `chars`, which has no unknown token. */
export async function makeTokenizer(
  { tokenizer = 'bpe', vocabularySize = defaultSize, lowercase }: DataFlags,
  special: 'causal' | 'masked',
  training: string[],
  test: string[],
): Promise<Tokenizer> {
  if (tokenizer === 'chars') return Tokenizer.characters([...training, ...test], { special });
  if (tokenizer === 'bytes') return Tokenizer.bytes({ special });
  if (tokenizer === 'bpe') return Tokenizer.train(training, { vocabularySize, lowercase, special });
  if (existsSync(tokenizer)) return loadTokenizer(tokenizer);
  throw new Error(`--tokenizer must be chars, bytes, bpe or the path of a tokenizer.json, but got "${tokenizer}".`);
}
