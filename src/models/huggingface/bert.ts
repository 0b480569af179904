/** BERT and the encoders built like it. */
import type { HostTensors } from '../../data/storage/safetensors';
import { isRecord } from '../../data/storage/storage';
import type { Pooling } from '../language';
import { type Architecture, activations, type ConfigReader, type Translation } from './architecture';

function labelsOf(config: ConfigReader): string[] {
  const names = config.any('id2label');
  if (isRecord(names)) {
    return Object.keys(names).map((_, i) =>
      Object.hasOwn(names, i) ? String(names[i]) : config.refuse('id2label', 'its keys must count up from 0'),
    );
  }
  return Array.from({ length: Math.min(config.number('num_labels', 2), 2 ** 20) }, (_, i) => `LABEL_${i}`);
}

/** Puts the head that the class names on an encoder's body. */
function withHead(
  config: ConfigReader,
  className: string | undefined,
  own: Translation['options'],
  pooling: Pooling,
): Translation {
  config.only({ position_embedding_type: 'absolute', is_decoder: false, add_cross_attention: false });
  // Each model here has one rate of dropout, which does not affect inference.
  config.skip('classifier_dropout', 'seq_classif_dropout', 'qa_dropout');
  const body = { ...own, positions: 'learned', embeddingNorm: true, normPlacement: 'post' } as const;
  const tieEmbeddings = config.flag('tie_word_embeddings', true);
  if (className?.endsWith('ForSequenceClassification')) {
    const labels = labelsOf(config);
    if (labels.length !== 1) config.only({ problem_type: 'single_label_classification' });
    return { kind: 'BERTClassifier', options: { ...body, labels, pooling } };
  }
  // A bare encoder has no masked-token head, which then starts untrained.
  const optional = !className || className.endsWith('Model') ? /^(pooler|output)\./ : /^pooler\./;
  return { kind: 'BERT', options: { ...body, tieEmbeddings }, optional };
}

function bodyOf(config: ConfigReader) {
  return {
    vocabularySize: config.number('vocab_size', 30522),
    dim: config.number('hidden_size', 768),
    layers: config.number('num_hidden_layers', 12),
    heads: config.number('num_attention_heads', 12),
    ffnDim: config.number('intermediate_size', 3072),
    maxLength: config.number('max_position_embeddings', 512),
    dropout: config.number('hidden_dropout_prob', 0.1),
    attentionDropout: config.number('attention_probs_dropout_prob', 0.1),
    normEpsilon: config.number('layer_norm_eps', 1e-12),
    activation: config.choice('hidden_act', activations, 'gelu'),
    segments: config.number('type_vocab_size', 2) > 1 || undefined,
  };
}

/** Every token has a segment, so the positions carry the first one's embedding, and the second is a difference. */
export function foldSegments(tensors: HostTensors): void {
  const [positions, segments] = [tensors.get('positions'), tensors.get('segments')];
  if (!positions || !segments?.shape[0] || segments.shape[1] !== positions.shape[1]) return;
  const [count, dim] = segments.shape;
  positions.values = positions.values.map((value, i) => value + segments.values[i % dim]);
  const values = segments.values.subarray(dim, 2 * dim).map((value, i) => value - segments.values[i]);
  if (count > 1) tensors.set('secondSegment', { shape: [dim], values });
  tensors.delete('segments');
}

export const bert: Architecture = {
  classes: ['BertModel', 'BertForMaskedLM', 'BertForPreTraining', 'BertForSequenceClassification'],
  translate(config, className) {
    // Transformers reads none of these keys, which come from the first release's configs.
    config.skip(
      'directionality',
      'pooler_fc_size',
      'pooler_num_attention_heads',
      'pooler_num_fc_layers',
      'pooler_size_per_head',
      'pooler_type',
    );
    return withHead(config, className, bodyOf(config), 'first');
  },
  skip: /(position|token_type)_ids$|^cls\.seq_relationship\./,
  renames: [
    [/^(distilbert|roberta|bert)\./, ''],
    [/\.gamma$/, '.weight'],
    [/\.beta$/, '.bias'],
    ['embeddings.word_embeddings.weight', 'tokens'],
    ['embeddings.position_embeddings.weight', 'positions'],
    ['embeddings.token_type_embeddings.weight', 'segments'],
    ['embeddings.LayerNorm', 'embeddingNorm'],
    ['encoder.layer', 'blocks'],
    ['attention.self', 'attention'],
    ['attention.output.dense', 'attention.output'],
    ['attention.output.LayerNorm', 'attentionNorm'],
    ['intermediate.dense', 'ffn.up'],
    ['output.dense', 'ffn.down'],
    ['output.LayerNorm', 'ffnNorm'],
    ['pooler.dense', 'pooler'],
    ['cls.predictions.transform.dense', 'output.transform'],
    ['cls.predictions.transform.LayerNorm', 'output.norm'],
    [/^cls\.predictions\.(decoder\.)?/, 'output.'],
  ],
  rearrange: foldSegments,
};

const classesOf = (name: string) => ['Model', 'ForMaskedLM', 'ForSequenceClassification'].map((head) => name + head);

/** RoBERTa counts positions from one past its padding token's id, and its classifier has a pooler of its own. */
export const roberta: Architecture = {
  classes: classesOf('Roberta'),
  translate(config, className) {
    const body = bodyOf(config);
    config.only({ pad_token_id: 1 });
    return withHead(config, className, { ...body, maxLength: body.maxLength - 2 }, 'first');
  },
  skip: /(position|token_type)_ids$|^(roberta\.)?pooler\./,
  renames: [
    ...bert.renames,
    ['lm_head.dense', 'output.transform'],
    ['lm_head.layer_norm', 'output.norm'],
    [/^lm_head\.(decoder\.)?/, 'output.'],
    ['classifier.dense', 'pooler'],
    ['classifier.out_proj', 'classifier'],
  ],
  rearrange(tensors) {
    const positions = tensors.get('positions');
    if (positions?.shape.length === 2) {
      const [length, dim] = positions.shape;
      tensors.set('positions', { shape: [length - 2, dim], values: positions.values.slice(2 * dim) });
    }
    foldSegments(tensors);
  },
};

export const xlmRoberta: Architecture = { ...roberta, classes: classesOf('XLMRoberta') };

export const distilbert: Architecture = {
  classes: classesOf('DistilBert'),
  translate(config, className) {
    config.skip('sinusoidal_pos_embds'); // they are stored like learned ones
    const body = {
      vocabularySize: config.number('vocab_size', 30522),
      dim: config.number('dim', 768),
      layers: config.number('n_layers', 6),
      heads: config.number('n_heads', 12),
      ffnDim: config.number('hidden_dim', 3072),
      maxLength: config.number('max_position_embeddings', 512),
      dropout: config.number('dropout', 0.1),
      attentionDropout: config.number('attention_dropout', 0.1),
      normEpsilon: 1e-12,
      activation: config.choice('activation', activations, 'gelu'),
    };
    return withHead(config, className, body, 'first-relu');
  },
  skip: bert.skip,
  renames: [
    ...bert.renames,
    ['transformer.layer', 'blocks'],
    ['q_lin', 'query'],
    ['k_lin', 'key'],
    ['v_lin', 'value'],
    ['out_lin', 'output'],
    ['sa_layer_norm', 'attentionNorm'],
    ['output_layer_norm', 'ffnNorm'],
    ['ffn.lin1', 'ffn.up'],
    ['ffn.lin2', 'ffn.down'],
    ['vocab_transform', 'output.transform'],
    ['vocab_layer_norm', 'output.norm'],
    ['vocab_projector', 'output'],
    ['pre_classifier', 'pooler'],
  ],
};
