import { isRecord } from '../../data/storage/storage';
import { type Architecture, activations, type ConfigReader } from './architecture';

function labelsOf(config: ConfigReader): string[] {
  const names = config.any('id2label');
  if (isRecord(names)) {
    return Object.keys(names).map((_, i) =>
      Object.hasOwn(names, i) ? String(names[i]) : config.refuse('id2label', 'its keys must count up from 0'),
    );
  }
  return Array.from({ length: Math.min(config.number('num_labels', 2), 2 ** 20) }, (_, i) => `LABEL_${i}`);
}

export const bert: Architecture = {
  classes: ['BertModel', 'BertForMaskedLM', 'BertForPreTraining', 'BertForSequenceClassification'],

  translate(config, className) {
    config.only({
      position_embedding_type: 'absolute',
      is_decoder: false,
      add_cross_attention: false,
      problem_type: 'single_label_classification',
    });
    // Transformers reads none of the pooler keys, which come from the first release's configs.
    config.skip(
      'type_vocab_size',
      'directionality',
      'pooler_fc_size',
      'pooler_num_attention_heads',
      'pooler_num_fc_layers',
      'pooler_size_per_head',
      'pooler_type',
    );
    const dropout = config.number('hidden_dropout_prob', 0.1);
    const tieEmbeddings = config.flag('tie_word_embeddings', true);
    config.only({ classifier_dropout: dropout });
    const body = {
      vocabularySize: config.number('vocab_size', 30522),
      dim: config.number('hidden_size', 768),
      layers: config.number('num_hidden_layers', 12),
      heads: config.number('num_attention_heads', 12),
      ffnDim: config.number('intermediate_size', 3072),
      maxLength: config.number('max_position_embeddings', 512),
      dropout,
      attentionDropout: config.number('attention_probs_dropout_prob', 0.1),
      positions: 'learned',
      embeddingNorm: true,
      normPlacement: 'post',
      normEpsilon: config.number('layer_norm_eps', 1e-12),
      activation: config.choice('hidden_act', activations, 'gelu'),
    } as const;
    if (className === 'BertForSequenceClassification') {
      return { kind: 'BERTClassifier', options: { ...body, labels: labelsOf(config), pooling: 'first' } };
    }
    // A bare encoder has no masked-token head, which then starts untrained.
    const optional = className === 'BertModel' || !className ? /^(pooler|output)\./ : /^pooler\./;
    return { kind: 'BERT', options: { ...body, tieEmbeddings }, optional };
  },

  skip: /position_ids$|^cls\.seq_relationship\./,
  renames: [
    [/^bert\./, ''],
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

  // Every input is one segment, so the first segment's embedding is a constant that the positions can carry.
  rearrange(tensors) {
    const [positions, segments] = [tensors.get('positions'), tensors.get('segments')];
    if (!positions || !segments?.shape[0] || segments.shape[1] !== positions.shape[1]) return;
    positions.values = positions.values.map((value, i) => value + segments.values[i % segments.shape[1]]);
    tensors.delete('segments');
  },
};
