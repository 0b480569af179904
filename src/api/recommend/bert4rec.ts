import type { Weights } from '../model';
import type { RecommenderFitOptions } from './fit-options';
import { Recommender, type RecommenderOptions } from './recommender';

export interface BERT4RecFitOptions extends RecommenderFitOptions {
  /** The share of items that are masked. Default 0.3. */
  maskRate?: number;
  /** The share of sequences whose last item is masked as well, as it is when recommending. Default 0.5. */
  lastItemRate?: number;
}

const bert4rec = {
  name: 'BERT4Rec',
  causal: false,
  defaults: { dim: 64, layers: 2, heads: 2, maxLength: 200, dropout: 0.1, embeddingNorm: true, positions: 'rotary' },
  ffnFactor: 4,
  fit: { epochs: 400, patience: 20, batchSize: 128, learningRate: 0.003, beta2: 0.98 },
} as const;

/** BERT4Rec (Sun et al., 2019): a bidirectional model trained to fill in masked items. */
export class BERT4Rec extends Recommender<BERT4RecFitOptions> {
  readonly kind = 'BERT4Rec';

  constructor(options: RecommenderOptions);
  /** @internal */
  constructor(options: RecommenderOptions, weights?: Weights);
  constructor(options: RecommenderOptions, weights?: Weights) {
    super(bert4rec, options, weights);
  }
}
