/** What is needed to write a model as one Hugging Face architecture: the reverse of src/models/huggingface. */
import type { HostTensors } from '../../data/storage/safetensors';
import type { TransformerConfig } from '../config';
import type { Architecture, Translation } from '../huggingface/architecture';

/** A model's options, its head's among them. */
export type Exported = TransformerConfig & Omit<Translation['options'], keyof TransformerConfig>;

export interface Target {
  /** Its class, for each kind of model that it can be. */
  classes: Partial<Record<string, string>>;
  /** The nearest that its config.json can come to these options. `chooseTarget` finds out whether that is exact. */
  config(options: Exported): Record<string, unknown>;
  /** Changes to our tensors where the layouts differ. The values are the model's own, and must not be written to. */
  rearrange?(tensors: HostTensors, options: Exported): void;
  /** Replacements that together turn our names into theirs, applied in order. */
  renames: Architecture['renames'];
}

/** Their name for an activation, or for a gate's. */
export const activationOf = ({ activation }: Exported): string =>
  ({ 'gelu-tanh': 'gelu_pytorch_tanh', geglu: 'gelu_pytorch_tanh', swiglu: 'silu' })[activation as string] ??
  activation;

export const commonSizes = (options: Exported) => ({
  vocab_size: options.vocabularySize,
  hidden_size: options.dim,
  intermediate_size: options.ffnDim,
  num_hidden_layers: options.layers,
  num_attention_heads: options.heads,
  max_position_embeddings: options.maxLength,
});

export function joinValues(parts: readonly Float32Array[]): Float32Array {
  const all = new Float32Array(parts.reduce((sum, { length }) => sum + length, 0));
  let start = 0;
  for (const part of parts) {
    all.set(part, start);
    start += part.length;
  }
  return all;
}
