/** Reads a GGUF file into our options and parameter names. */
import { damagedFile } from '../../data/gguf/extent';
import { type GgufFile, openGguf } from '../../data/gguf/file';
import type { Metadata } from '../../data/gguf/header';
import { GgufVocabulary } from '../../data/gguf/tokenizer';
import type { RotaryScaling } from '../config';
import type { EmbeddingOptions } from '../embedding';
import { rotaryFrequencies } from '../frequencies';
import { ConfigReader, type Imported, renamed } from '../huggingface/architecture';
import { chatDefaultsOf } from '../huggingface/generation-config';
import { architectures, renames } from './architectures';

/** The one tensor that is a setting rather than a weight: what each rotary frequency is divided by. */
const divisorsName = 'rope_freqs.weight';

/** Llama 3's scaling is stored as its result. It gets its name back where that gives the same frequencies. */
async function storedScaling(file: GgufFile, path: string, headDim = 0, rotaryBase = 0): Promise<RotaryScaling> {
  const shape = file.shapes().get(divisorsName)?.shape;
  if (shape?.length !== 1 || shape[0] !== headDim / 2 || headDim > 2 ** 16)
    throw damagedFile(path, `"${divisorsName}" has the shape [${shape}], for heads of ${headDim}`);
  const divisors = [...((await file.read((name) => name === divisorsName)).get(divisorsName)?.values ?? [])];
  const bands = { lowFrequencyFactor: 1, highFrequencyFactor: 4, originalLength: 8192 };
  const named: RotaryScaling = { type: 'llama3', factor: Math.max(...divisors), ...bands };
  const stored: RotaryScaling = { type: 'divisors', divisors };
  const [ours, theirs] = [named, stored].map((rotaryScaling) =>
    rotaryFrequencies({ headDim, rotaryBase, rotaryScaling }),
  );
  return ours.every((frequency, pair) => Math.abs(frequency / theirs[pair] - 1) < 1e-5) ? named : stored;
}

function chatDefaults(metadata: Metadata) {
  // They are stored as float32, in which 0.7 is 0.699999988.
  const [temperature, top_k, top_p, min_p, repetition_penalty] = ['temp', 'top_k', 'top_p', 'min_p', 'penalty_repeat']
    .map((key) => metadata[`general.sampling.${key}`])
    .map((value) => (typeof value === 'number' ? Number(value.toPrecision(6)) : undefined));
  const do_sample = [temperature, top_k, top_p, min_p].some((value) => value !== undefined);
  return chatDefaultsOf({ do_sample, temperature, top_k, top_p, min_p, repetition_penalty });
}

/** The file does not say whether to normalise, and llama.cpp does. */
function embedding(config: ConfigReader): EmbeddingOptions | undefined {
  const pooling = config.choice('pooling_type', { 0: undefined, 1: 'mean', 2: 'first', 3: 'last' } as const, '0');
  return pooling && { pooling, normalize: true };
}

export async function importGguf(path: string): Promise<Imported> {
  const file = await openGguf(path);
  const { metadata } = file;
  const architecture = new ConfigReader(metadata, path).choice('general.architecture', architectures, '');
  const config = new ConfigReader(metadata, path, { prefix: `${metadata['general.architecture']}.` });
  const shapes = renamed(file.shapes(), renames);
  const options = architecture.translate(config, shapes);
  if (shapes.has(divisorsName)) {
    if (options.rotaryScaling) config.refuse('rope.scaling.factor', `"${divisorsName}" scales positions already`);
    options.rotaryScaling = await storedScaling(file, path, options.headDim, options.rotaryBase);
  }

  const vocabularySize = shapes.get('tokens')?.shape[0];
  if (vocabularySize === undefined) throw damagedFile(path, 'it has no "token_embd.weight"');
  const vocabulary = 'tokenizer.ggml.tokens' in metadata ? new GgufVocabulary(metadata, path) : undefined;
  if (vocabulary && vocabulary.tokens.length !== vocabularySize)
    throw damagedFile(path, `it lists ${vocabulary.tokens.length} tokens, and has embeddings for ${vocabularySize}`);

  const { kind, optional } = architecture;
  const generation = kind === 'CausalLM' && {
    stopTokens: vocabulary?.stopTokens(),
    chatDefaults: chatDefaults(metadata),
  };
  return {
    kind,
    optional,
    options: { ...options, ...generation, vocabularySize, embedding: embedding(config) },
    tokenizerFiles: () => vocabulary?.files(),
    async readWeights(values, asFloats) {
      // Positions and segments are added together after reading.
      const keep = (name: string) => !asFloats && !/^(position_embd|token_types)\./.test(name);
      const tensors = renamed(values ? await file.read(() => true, keep) : file.shapes(keep), renames);
      tensors.delete(divisorsName);
      architecture.rearrange?.(tensors, options);
      return tensors;
    },
  };
}
