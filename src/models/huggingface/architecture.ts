/** What is needed to translate one Hugging Face architecture into our options and parameter names. */
import { describe } from '../../data/options';
import type { HostTensor, HostTensors } from '../../data/storage/safetensors';
import { isRecord } from '../../data/storage/storage';
import type { TokenizerFiles } from '../../data/tokenizers/builders';
import type { TransformerOptions } from '../config';
import type { Pooling } from '../language';

/** Keys that say nothing about the function that a model computes. */
const bookkeeping = new Set(
  `architectures model_type transformers_version torch_dtype dtype use_cache initializer_range gradient_checkpointing
  id2label label2id task_specific_params transformers.js_config finetuning_task
  output_past output_attentions output_hidden_states return_dict num_labels tokenizer_class torchscript
  use_bfloat16 tf_legacy_loss chunk_size_feed_forward cache_implementation attn_implementation name_or_path model_name
  tie_encoder_decoder tie_weights_ prefix problem_type sentence_transformers sbert_ce_default_activation_function
  max_length min_length do_sample early_stopping num_beams num_beam_groups diversity_penalty temperature top_k top_p
  typical_p repetition_penalty length_penalty no_repeat_ngram_size encoder_no_repeat_ngram_size bad_words_ids
  num_return_sequences output_scores return_dict_in_generate remove_invalid_values suppress_tokens
  begin_suppress_tokens exponential_decay_length_penalty`.split(/\s+/),
);
const isBookkeeping = (key: string) => bookkeeping.has(key) || /^_|^unsloth_|_token_ids?$/.test(key);

/** Reads a config.json, and remembers what was read so that no other option goes unnoticed. */
export class ConfigReader {
  private readonly unread: Set<string>;

  constructor(
    private readonly json: Record<string, unknown>,
    private readonly path: string,
    /** `prefix` goes before every key that is asked for. `ignore` names unknown keys to pass over, at any depth. */
    private readonly options: { prefix?: string; ignore?: readonly string[] } = {},
  ) {
    const matters = (key: string) => !isBookkeeping(key) && json[key] !== null && !options.ignore?.includes(key);
    this.unread = new Set(Object.keys(json).filter(matters));
  }

  /** Whether the key is there, even as null. */
  has(key: string): boolean {
    return Object.hasOwn(this.json, this.named(key));
  }

  any(key: string): unknown {
    this.skip(key);
    return this.json[this.named(key)] ?? undefined;
  }

  number(key: string, fallback?: number): number {
    const value = this.any(key) ?? fallback;
    return typeof value === 'number' ? value : this.refuse(key, 'it must be a number');
  }

  optionalNumber(key: string): number | undefined {
    return this.any(key) === undefined ? undefined : this.number(key);
  }

  flag(key: string, fallback: boolean): boolean {
    const value = this.any(key) ?? fallback;
    return typeof value === 'boolean' ? value : this.refuse(key, 'it must be true or false');
  }

  /** Our value for one of the named choices. */
  choice<T>(key: string, choices: Record<string, T>, fallback: string): T {
    const value = String(this.any(key) ?? fallback);
    return Object.hasOwn(choices, value)
      ? choices[value]
      : this.refuse(key, `the supported values are ${Object.keys(choices).join(', ')}`);
  }

  /** Options that are supported only at one value, which is also their default. */
  only(values: Record<string, unknown>): void {
    for (const [key, wanted] of Object.entries(values)) {
      if (JSON.stringify(this.any(key) ?? wanted) !== JSON.stringify(wanted))
        this.refuse(key, `only ${JSON.stringify(wanted)} is supported`);
    }
  }

  /** Options that have no effect here. */
  skip(...keys: readonly string[]): void {
    for (const key of keys) this.unread.delete(this.named(key));
  }

  /** A reader for an object inside this one. Its own `finish` checks its keys. */
  nested(key: string): ConfigReader | undefined {
    const value = this.any(key);
    if (value === undefined) return undefined;
    return isRecord(value)
      ? new ConfigReader(value, `${this.path}, in "${key}"`, this.options)
      : this.refuse(key, 'it must be an object');
  }

  refuse(key: string, reason: string): never {
    const value = this.json[this.named(key)];
    const json = () => JSON.stringify(value, (_, item) => (typeof item === 'bigint' ? Number(item) : item));
    const shown = typeof value === 'object' ? json().slice(0, 200) : describe(value);
    throw new Error(`${this.path}: "${this.named(key)}" is ${shown}, but ${reason}.`);
  }

  finish(): void {
    if (this.unread.size === 0) return;
    const keys = JSON.stringify([...this.unread]);
    throw new Error(
      `${this.path} has options that longspan does not know: ${keys}. If they do not change the model, remove them, or give loadModel ignore: ${keys}, which is --ignore on the command line.`,
    );
  }

  private named(key: string): string {
    return (this.options.prefix ?? '') + key;
  }
}

export const activations = {
  gelu: 'gelu',
  gelu_new: 'gelu-tanh',
  gelu_pytorch_tanh: 'gelu-tanh',
  relu: 'relu',
  silu: 'silu',
  swish: 'silu',
} as const;

export interface Translation {
  kind: 'CausalLM' | 'BERT' | 'BERTClassifier';
  options: TransformerOptions & {
    vocabularySize: number;
    tieEmbeddings?: boolean;
    labels?: string[];
    pooling?: Pooling;
  };
  /** Our parameters that the folder may lack, or have without need. */
  optional?: RegExp;
}

/** A model in another program's format, whose weights are not read yet. */
export interface Imported extends Omit<Translation, 'options'> {
  options: Record<string, unknown>;
  modelType?: string;
  /** Throws if the tokenizer is of a kind that cannot be described. */
  tokenizerFiles(): Record<keyof TokenizerFiles, unknown> | undefined;
  /** By our names. Without `values`, each tensor has only its shape. Quantised ones stay so, unless `asFloats`. */
  readWeights(values: boolean, asFloats?: boolean): Promise<HostTensors>;
}

export function renamed(theirs: HostTensors, renames: Architecture['renames']): HostTensors {
  const ours = (name: string) => renames.reduce((changed, [from, to]) => changed.replace(from, to), name);
  return new Map([...theirs].map(([name, tensor]) => [ours(name), tensor]));
}

/** The layers that pass a test. A count beyond any model's is left for the model to refuse. */
export const layersWhere = (count: number, test: (layer: number) => unknown): number[] =>
  Array.from({ length: Math.min(count, 1024) }, (_, layer) => layer).filter(test);

export interface Architecture {
  /** The classes, as `architectures` names them, that can be opened. */
  classes: string[];
  translate(config: ConfigReader, className: string | undefined): Translation;
  /** Tensors that are buffers or unused heads rather than weights. */
  skip: RegExp;
  /** Replacements that together turn their names into ours, applied in order. */
  renames: [RegExp | string, string][];
  /** Changes to the renamed tensors where the layouts differ. It also runs on their shapes alone, with no values. */
  rearrange?(tensors: HostTensors, options: Translation['options']): void;
}

export function transposed({ shape: [rows, columns], values }: HostTensor): HostTensor {
  const flipped = new Float32Array(values.length);
  for (let i = 0; i * columns < values.length; i++)
    for (let j = 0; j < columns; j++) flipped[j * rows + i] = values[i * columns + j];
  return { shape: [columns, rows], values: flipped };
}
