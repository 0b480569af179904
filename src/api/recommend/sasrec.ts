import { oneOf, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import type { Weights } from '../model';
import { autoRecipe, autoShape } from './auto';
import { Recommender, type RecommenderOptions } from './recommender';

export interface SASRecOptions extends RecommenderOptions {
  /**
   * Other defaults for the model and for its `fit`. 'auto' chooses them from the sizes of the log whose `items` are given,
   * reads its times and types of event, and blends in counts. 'accurate' is one fixed set, tuned on MovieLens 1M.
   */
  preset?: 'auto' | 'accurate';
}

const usual = {
  name: 'SASRec',
  causal: true,
  defaults: { dim: 64, layers: 2, heads: 1, maxLength: 200, dropout: 0.2, activation: 'relu', scaleEmbeddings: true },
  ffnFactor: 1,
  fit: { epochs: 200, patience: 10, batchSize: 128, learningRate: 0.003, beta2: 0.98 },
} as const;

const accurate = {
  ...usual,
  defaults: {
    ...usual.defaults,
    dim: 96,
    heads: 3,
    positions: 'rotary',
    activation: 'swiglu',
    dropout: 0.25,
    attentionDropout: 0,
  },
  ffnFactor: 2,
  fit: {
    ...usual.fit,
    epochs: 48,
    patience: 0,
    batchSize: 32,
    learningRate: 0.004,
    warmupSteps: 100,
    schedule: 'linear',
    decayTo: 0,
    weightDecay: 0.1,
    loss: 'sampled-softmax',
    negatives: 768,
    crop: 'random',
  },
} as const;

/** Self-attentive sequential recommendation (Kang and McAuley, 2018): a causal model of the next item. */
export class SASRec extends Recommender {
  readonly kind = 'SASRec';
  private readonly preset?: SASRecOptions['preset'];

  constructor(options: SASRecOptions);
  /** @internal */
  constructor(options: SASRecOptions, weights?: Weights);
  constructor(options: SASRecOptions, weights?: Weights) {
    const { preset: given, ...rest } = options ?? {};
    const { preset } = parseOptions('SASRec', { preset: v.optional(oneOf(['accurate', 'auto'])) }, { preset: given });
    // Beside weights come the options that they were made for, whatever log the items are of.
    const auto = () => ({
      ...usual,
      defaults: autoShape(weights ? undefined : rest.items),
      ffnFactor: 2,
      fit: autoRecipe,
    });
    super(preset === 'auto' ? auto() : preset ? accurate : usual, rest, weights);
    this.preset = preset;
  }

  /** @internal */
  protected override ownOptions() {
    return { ...super.ownOptions(), ...(this.preset && { preset: this.preset }) };
  }
}
