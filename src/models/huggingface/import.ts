/** Reads a Hugging Face model folder into our options and parameter names. */
import { describe } from '../../data/options';
import type { Decode, HostTensors } from '../../data/storage/safetensors';
import { isRecord, readJson, storage } from '../../data/storage/storage';
import { type Architecture, ConfigReader, type Translation } from './architecture';
import { bert } from './bert';
import { chatDefaultsOf } from './generation-config';
import { gpt2 } from './gpt2';
import { llama, qwen2 } from './llama';

const architectures: Record<string, Architecture> = { llama, qwen2, gpt2, bert };

export interface Imported extends Omit<Translation, 'options'> {
  options: Record<string, unknown>;
  readWeights(decode: Decode): Promise<HostTensors>;
  /** tokenizer.json and tokenizer_config.json, where the folder has them */
  files: Record<string, unknown>;
}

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
    const tensors = await storage().withFile(folder, shard, (source) => decode(source, (name) => skip.test(name)));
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

function inOurTerms(theirs: HostTensors, { renames, rearrange }: Architecture, tied?: boolean): HostTensors {
  const weights: HostTensors = new Map();
  for (const [name, tensor] of theirs)
    weights.set(
      renames.reduce((ours, [from, to]) => ours.replace(from, to), name),
      tensor,
    );
  rearrange?.(weights);
  if (tied) {
    // A tied matrix may be stored under either of its names, or both.
    const shared = weights.get('tokens') ?? weights.get('output.weight');
    if (shared) weights.set('tokens', shared);
    weights.delete('output.weight');
  }
  return weights;
}

/** A file that a folder may lack. */
async function readSettings(folder: string, name: string): Promise<Record<string, unknown>> {
  const json = (await readJson(folder, name)) ?? {};
  if (!isRecord(json)) throw new Error(`The ${name} in ${folder} is not an object.`);
  return json;
}

export async function importHuggingFace(folder: string, json: unknown, ignore: readonly string[]): Promise<Imported> {
  const path = `The config.json in ${folder}`;
  if (!isRecord(json)) throw new Error(`${path} is not an object.`);
  const config = new ConfigReader(json, path);
  const className: unknown = Array.isArray(json.architectures) ? json.architectures[0] : undefined;
  const byClass = Object.keys(architectures).find((name) => architectures[name].classes.includes(String(className)));
  const architecture = config.choice('model_type', architectures, byClass ?? '');
  if (className !== undefined && !architecture.classes.includes(String(className))) {
    config.refuse('architectures', `the supported ones are ${architecture.classes.join(', ')}`);
  }
  config.only({ pruned_heads: {}, is_encoder_decoder: false });
  const { kind, options, optional } = architecture.translate(config, className?.toString());
  config.skip(...ignore);
  config.finish();

  const readWeights = async (decode: Decode) =>
    inOurTerms(await readShards(folder, decode, architecture.skip), architecture, options.tieEmbeddings);
  const generation = await readSettings(folder, 'generation_config.json');
  const eos = generation.eos_token_id ?? json.eos_token_id ?? undefined;
  const stops = kind === 'CausalLM' && eos !== undefined && { stopTokens: [eos].flat() };
  const chatDefaults = kind === 'CausalLM' && chatDefaultsOf(generation);
  // Older checkpoints name their special tokens in a file of their own.
  const tokenizerConfig = {};
  for (const name of ['special_tokens_map.json', 'tokenizer_config.json'])
    Object.assign(tokenizerConfig, await readSettings(folder, name));
  const files = {
    'tokenizer.json': await readJson(folder, 'tokenizer.json'),
    'tokenizer_config.json': tokenizerConfig,
  };
  return {
    kind,
    options: { ...options, ...stops, ...(chatDefaults && { chatDefaults }) },
    optional,
    readWeights,
    files,
  };
}
