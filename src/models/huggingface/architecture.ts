/** What is needed to translate one Hugging Face architecture into our options and parameter names. */
import { describe } from '../../data/options';
import type { HostTensor, HostTensors } from '../../data/storage/safetensors';
import { isRecord } from '../../data/storage/storage';
import type { TransformerOptions } from '../config';

/** Keys that say nothing about the function that a model computes. */
const bookkeeping = new Set(
  `architectures model_type transformers_version torch_dtype dtype use_cache initializer_range gradient_checkpointing
  bos_token_id eos_token_id pad_token_id id2label label2id task_specific_params transformers.js_config finetuning_task
  output_past output_attentions output_hidden_states return_dict num_labels tokenizer_class torchscript`.split(/\s+/),
);

/** Reads a config.json, and remembers what was read so that no other option goes unnoticed. */
export class ConfigReader {
  private readonly unread: Set<string>;

  constructor(
    private readonly json: Record<string, unknown>,
    private readonly path: string,
  ) {
    this.unread = new Set(
      Object.keys(json).filter((key) => !bookkeeping.has(key) && !key.startsWith('_') && json[key] !== null),
    );
  }

  any(key: string): unknown {
    this.unread.delete(key);
    return this.json[key] ?? undefined;
  }

  number(key: string, fallback?: number): number {
    const value = this.any(key) ?? fallback;
    return typeof value === 'number' ? value : this.refuse(key, 'it must be a number');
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
    for (const key of keys) this.unread.delete(key);
  }

  /** A reader for an object inside this one. Its own `finish` checks its keys. */
  nested(key: string): ConfigReader | undefined {
    const value = this.any(key);
    if (value === undefined) return undefined;
    return isRecord(value)
      ? new ConfigReader(value, `${this.path}, in "${key}"`)
      : this.refuse(key, 'it must be an object');
  }

  refuse(key: string, reason: string): never {
    const value = this.json[key];
    throw new Error(
      `${this.path}: "${key}" is ${typeof value === 'object' ? JSON.stringify(value) : describe(value)}, but ${reason}.`,
    );
  }

  finish(): void {
    if (this.unread.size === 0) return;
    const keys = JSON.stringify([...this.unread]);
    throw new Error(
      `${this.path} has options that longspan does not know: ${keys}. If they do not change the model, remove them, or give loadModel ignore: ${keys}.`,
    );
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
    pooling?: 'first';
  };
  /** Our parameters that the folder may lack, or have without need. */
  optional?: RegExp;
}

export interface Architecture {
  /** The classes, as `architectures` names them, that can be opened. */
  classes: string[];
  translate(config: ConfigReader, className: string | undefined): Translation;
  /** Tensors that are buffers or unused heads rather than weights. */
  skip: RegExp;
  /** Replacements that together turn their names into ours, applied in order. */
  renames: [RegExp | string, string][];
  /** Changes to the renamed tensors where the layouts differ. It also runs on their shapes alone, with no values. */
  rearrange?(tensors: HostTensors): void;
}

export function transposed({ shape: [rows, columns], values }: HostTensor): HostTensor {
  const flipped = new Float32Array(values.length);
  for (let i = 0; i * columns < values.length; i++)
    for (let j = 0; j < columns; j++) flipped[j * rows + i] = values[i * columns + j];
  return { shape: [columns, rows], values: flipped };
}
