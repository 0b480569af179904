/** An encoder, and a decoder that attends to its states (Vaswani et al., "Attention Is All You Need", 2017). */
import type * as tf from '../kernels/tf';
import type { Parameters } from '../layers/parameters';
import type { SourceKeys, SourceStates } from '../layers/pass';
import type { TransformerConfig } from './config';
import { outputWeight, type Prediction, type TokenNetwork, type VocabularyConfig } from './language';
import { type ForwardOptions, type Tokens, Transformer } from './transformer';

/** The encoder's parameters have the names of any other encoder's. The decoder's are under `decoder.`. */
export class EncoderDecoderNetwork implements TokenNetwork {
  readonly encoder: Transformer;
  /** The decoder, which shares the encoder's token embeddings. */
  readonly body: Transformer;
  private readonly weight: tf.Variable;

  constructor(
    parameters: Parameters,
    configs: { encoder: TransformerConfig; decoder: TransformerConfig },
    vocabulary: VocabularyConfig,
  ) {
    const { vocabularySize } = vocabulary;
    this.encoder = new Transformer(parameters, configs.encoder, vocabularySize, false);
    const { encoder } = this;
    this.body = new Transformer(parameters.scope('decoder'), configs.decoder, vocabularySize, true, { encoder });
    this.weight = outputWeight(parameters, this.body, vocabulary);
  }

  /** No source may be empty. A compressing encoder is guided by the first token of each. */
  encode(sources: readonly Tokens[], options: ForwardOptions = {}): SourceStates {
    const { hidden } = this.encoder.forward(sources, { ...options, focus: (_, index) => index === 0 });
    return { states: hidden, lengths: sources.map(({ length }) => length) };
  }

  /** What every step of decoding would otherwise compute again. */
  keysOf(source: SourceStates): SourceKeys {
    return { keys: this.body.blocks.flatMap(({ cross }) => cross?.attention.read(source) ?? []) };
  }

  predict(hidden: tf.Tensor2D): Prediction {
    return { x: hidden, weight: this.weight };
  }
}
