import type { Weights } from '../model';
import { Recommender, type RecommenderOptions } from './recommender';

const hstu = {
  name: 'HSTU',
  causal: true,
  feedForward: false,
  defaults: {
    dim: 64,
    layers: 4,
    heads: 2,
    maxLength: 200,
    dropout: 0.2,
    attentionDropout: 0,
    attention: 'hstu',
    attentionBias: false,
    attentionOutputBias: true,
    scaleEmbeddings: true,
    time: 'attention',
  },
  ffnFactor: 1,
  fit: {
    epochs: 40,
    batchSize: 32,
    learningRate: 0.004,
    warmupSteps: 100,
    schedule: 'linear',
    decayTo: 0,
    weightDecay: 0.1,
    beta2: 0.98,
    loss: 'sampled-softmax',
    negatives: 512,
    crop: 'random',
  },
} as const;

/** HSTU (Zhai et al., 2024): a causal model of the next item whose attention has biases for distance and for time. */
export class HSTU extends Recommender {
  readonly kind = 'HSTU';

  constructor(options: RecommenderOptions);
  /** @internal */
  constructor(options: RecommenderOptions, weights?: Weights);
  constructor(options: RecommenderOptions, weights?: Weights) {
    super(hstu, options, weights);
  }
}
