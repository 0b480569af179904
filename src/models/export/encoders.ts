/** BERT and the encoders built like it. */
import type { HostTensors } from '../../data/storage/safetensors';
import { activationOf, commonSizes, type Exported, joinValues, type Target } from './target';

const classesOf = (name: string) => ({
  BERT: `${name}ForMaskedLM`,
  BERTClassifier: `${name}ForSequenceClassification`,
});

const bertKeys = (options: Exported) => ({
  ...commonSizes(options),
  hidden_act: activationOf(options),
  layer_norm_eps: options.normEpsilon,
  hidden_dropout_prob: options.dropout,
  attention_probs_dropout_prob: options.attentionDropout,
  type_vocab_size: options.segments ? 2 : 1,
});

/** Our positions carry the first segment's embedding, so that is written as zeros. */
function rearrange(tensors: HostTensors, { dim, tieEmbeddings }: Exported): void {
  const second = tensors.get('secondSegment');
  const rows = [new Float32Array(dim), ...(second ? [second.values] : [])];
  tensors.set('segments', { shape: [rows.length, dim], values: joinValues(rows) });
  tensors.delete('secondSegment');
  // Transformers has the head's bias in two places, and ties them only when it ties the embeddings.
  const bias = tensors.get('output.bias');
  if (bias && !tieEmbeddings) tensors.set('output.decoder.bias', bias);
}

const embeddings = (prefix: string): Target['renames'] => [
  [/^tokens/, `${prefix}.embeddings.word_embeddings.weight`],
  [/^positions/, `${prefix}.embeddings.position_embeddings.weight`],
  [/^segments/, `${prefix}.embeddings.token_type_embeddings.weight`],
  [/^embeddingNorm/, `${prefix}.embeddings.LayerNorm`],
];

const body = (prefix: string): Target['renames'] => [
  ...embeddings(prefix),
  [/^blocks/, `${prefix}.encoder.layer`],
  [/attention\.(query|key|value)/, 'attention.self.$1'],
  ['attention.output', 'attention.output.dense'],
  ['attentionNorm', 'attention.output.LayerNorm'],
  ['ffn.up', 'intermediate.dense'],
  ['ffn.down', 'output.dense'],
  ['ffnNorm', 'output.LayerNorm'],
  [/^output\.weight/, 'output.decoder.weight'],
];

const bert: Target = {
  classes: classesOf('Bert'),
  config: bertKeys,
  rearrange,
  renames: [
    ...body('bert'),
    [/^pooler/, 'bert.pooler.dense'],
    [/^output\.transform/, 'output.transform.dense'],
    [/^output\.norm/, 'output.transform.LayerNorm'],
    [/^output/, 'cls.predictions'],
  ],
};

/** RoBERTa counts positions from 2. The rows before those are read only for padding. */
const roberta: Target = {
  classes: classesOf('Roberta'),
  config: (options) => ({ ...bertKeys(options), max_position_embeddings: options.maxLength + 2, pad_token_id: 1 }),
  rearrange(tensors, options) {
    const { dim, maxLength } = options;
    const values = joinValues([new Float32Array(2 * dim), tensors.get('positions')?.values ?? new Float32Array()]);
    tensors.set('positions', { shape: [maxLength + 2, dim], values });
    rearrange(tensors, options);
  },
  renames: [
    ...body('roberta'),
    [/^classifier/, 'classifier.out_proj'],
    [/^pooler/, 'classifier.dense'],
    [/^output\.transform/, 'output.dense'],
    [/^output\.norm/, 'output.layer_norm'],
    [/^output/, 'lm_head'],
  ],
};

const distilbert: Target = {
  classes: classesOf('DistilBert'),
  config: (options) => ({
    vocab_size: options.vocabularySize,
    dim: options.dim,
    hidden_dim: options.ffnDim,
    n_layers: options.layers,
    n_heads: options.heads,
    max_position_embeddings: options.maxLength,
    activation: activationOf(options),
    dropout: options.dropout,
    attention_dropout: options.attentionDropout,
  }),
  renames: [
    ...embeddings('distilbert'),
    [/^blocks/, 'distilbert.transformer.layer'],
    [/attention\.([qkv]|out)\w+/, 'attention.$1_lin'],
    ['attentionNorm', 'sa_layer_norm'],
    ['ffnNorm', 'output_layer_norm'],
    ['ffn.up', 'ffn.lin1'],
    ['ffn.down', 'ffn.lin2'],
    [/^pooler/, 'pre_classifier'],
    [/^output\.transform/, 'vocab_transform'],
    [/^output\.norm/, 'vocab_layer_norm'],
    [/^output/, 'vocab_projector'],
  ],
};

/** By `model_type`. */
export const encoders: Record<string, Target> = {
  bert,
  distilbert,
  roberta,
  'xlm-roberta': { ...roberta, classes: classesOf('XLMRoberta') },
};
