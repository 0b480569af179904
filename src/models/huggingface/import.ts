/** Reads a Hugging Face model folder into our options and parameter names. */
import { describe } from '../../data/options';
import { type Decode, decodeSafetensors, decodeShapes, type HostTensors } from '../../data/storage/safetensors';
import { isRecord, readJson, readSettings, storage } from '../../data/storage/storage';
import { readTokenizerConfig } from '../../data/tokenizers/settings';
import { readWordList } from '../../data/tokenizers/word-list';
import { type Architecture, ConfigReader, type Imported, renamed, type Translation } from './architecture';
import { bert, distilbert, roberta, xlmRoberta } from './bert';
import { gemma3, gemma3Text } from './gemma';
import { chatDefaultsOf } from './generation-config';
import { gpt2 } from './gpt2';
import { llama, mistral, qwen2, qwen3 } from './llama';
import { readEmbedding, readScore } from './sentence-transformers';
import { starcoder2 } from './starcoder2';

export const architectures: Record<string, Architecture> = {
  llama,
  mistral,
  qwen2,
  qwen3,
  gemma3_text: gemma3Text,
  gemma3,
  starcoder2,
  gpt2,
  bert,
  roberta,
  'xlm-roberta': xlmRoberta,
  distilbert,
};

async function shardNames(folder: string): Promise<string[]> {
  const index = await readJson(folder, 'model.safetensors.index.json');
  if (index === undefined) return ['model.safetensors'];
  if (!isRecord(index) || !isRecord(index.weight_map))
    throw new Error(`The model.safetensors.index.json in ${folder} has no "weight_map".`);
  return [...new Set(Object.values(index.weight_map))].map((name) => {
    if (typeof name === 'string' && /^[^/\\:\p{Cc}]+\.safetensors$/u.test(name)) return name;
    throw new Error(
      `The index in ${folder} names the shard ${describe(name)}. A shard must be a .safetensors file in the same folder.`,
    );
  });
}

async function readShards(folder: string, decode: Decode, skip: RegExp): Promise<HostTensors> {
  const all: HostTensors = new Map();
  for (const shard of await shardNames(folder)) {
    const tensors = await storage(folder).withFile(folder, shard, (source) =>
      decode(source, (name) => skip.test(name)),
    );
    if (!tensors)
      throw new Error(
        `${folder} has no ${shard}. Only safetensors weights can be read, so download or convert to those.`,
      );
    for (const [name, tensor] of tensors) {
      if (all.has(name)) throw new Error(`Two shards in ${folder} hold "${name}". Download the model again.`);
      all.set(name, tensor);
    }
  }
  return all;
}

function inOurTerms(theirs: HostTensors, architecture: Architecture, options: Translation['options']): HostTensors {
  const weights = renamed(theirs, architecture.renames);
  architecture.rearrange?.(weights, options);
  if (options.tieEmbeddings) {
    // A tied matrix may be stored under either of its names, or both.
    const shared = weights.get('tokens') ?? weights.get('output.weight');
    if (shared) weights.set('tokens', shared);
    weights.delete('output.weight');
  }
  return weights;
}

export async function importHuggingFace(folder: string, json: unknown, ignore: readonly string[]): Promise<Imported> {
  const path = `The config.json in ${folder}`;
  if (!isRecord(json)) throw new Error(`${path} is not an object.`);
  const config = new ConfigReader(json, path, { ignore });
  const className: unknown = Array.isArray(json.architectures) ? json.architectures[0] : undefined;
  const byClass = Object.keys(architectures).find((name) => architectures[name].classes.includes(String(className)));
  const architecture = config.choice('model_type', architectures, byClass ?? '');
  if (className !== undefined && !architecture.classes.includes(String(className))) {
    config.refuse('architectures', `the supported ones are ${architecture.classes.join(', ')}`);
  }
  config.only({ pruned_heads: {}, is_encoder_decoder: false });
  const { kind, options, optional } = architecture.translate(config, className?.toString());
  config.finish();

  const readWeights = async (values: boolean) => {
    const theirs = await readShards(folder, values ? decodeSafetensors : decodeShapes, architecture.skip);
    return inOurTerms(theirs, architecture, options);
  };
  const generation = await readSettings(folder, 'generation_config.json');
  const eos = generation.eos_token_id ?? json.eos_token_id ?? undefined;
  const stops = kind === 'CausalLM' && eos !== undefined && { stopTokens: [eos].flat() };
  const chatDefaults = kind === 'CausalLM' && chatDefaultsOf(generation);
  const tokenizerConfig = await readTokenizerConfig(folder);
  const written = await readJson(folder, 'tokenizer.json');
  const tokenizer = written === undefined ? await readWordList(folder, tokenizerConfig) : written;
  const embedding = await readEmbedding(folder, tokenizerConfig);
  const score = options.labels?.length === 1 && { score: await readScore(folder, json) };
  return {
    kind,
    options: { ...options, ...stops, ...(chatDefaults && { chatDefaults }), ...score, embedding },
    optional,
    modelType: String(json.model_type ?? byClass),
    readWeights,
    tokenizerFiles: () => (tokenizer === undefined ? undefined : { tokenizer, config: tokenizerConfig }),
  };
}
