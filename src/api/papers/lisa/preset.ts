import type { LISAOptions } from '../../../layers/attention/lisa/options';
import type { TransformerOptions } from '../../../models/config';

/**
 * The recommender of the LISA paper, one post-norm block: `new SASRec({ items, ...lisaPreset({ variant: 'mini' }) })`.
 * @param attention Options of the attention, over the paper's.
 */
export function lisaPreset(attention: Omit<LISAOptions, 'type'> = {}): TransformerOptions {
  return {
    dim: 128,
    layers: 1,
    ffnDim: 128,
    maxLength: 300,
    dropout: 0.1,
    normPlacement: 'post',
    attention: { type: 'lisa', preset: 'paper', ...attention },
  };
}
