import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Comparison, NodeContender, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

function compare(settings: AttentionCase, others: NodeContender[], baselines: string[]): Comparison {
  const { shape, backward } = settings;
  return {
    title: `causal, one head of ${dim}, length ${shape[2]}, ${backward ? 'forward and backward' : 'forward'}`,
    baselines,
    contenders: [layerContender('ZETA layer', { type: 'zeta' }, settings), ...others],
  };
}

/** ZETA's whole layer against the dense kernel alone, which can only favour dense. */
export const zeta: Workload = (quick) =>
  [false, true].map((backward) => {
    const length = quick ? 256 : 65536;
    const settings: AttentionCase = { shape: [1, 1, length, dim], causal: true, backward, warmUp: 1, runs: 3 };
    const paper = { type: 'zeta', preset: 'paper', chunkSize: length / 16 } as const;
    const others = [
      layerContender("ZETA layer, the paper's rule in 16 chunks", paper, settings),
      fusedAttention(fused, settings),
    ];
    return compare(settings, others, [fused]);
  });

/** Layer against layer at each length, to find where ZETA overtakes dense attention. */
export const zetaCrossover: Workload = (quick) =>
  [false, true].flatMap((backward) =>
    (quick ? [64] : [256, 512, 1024, 2048, 4096, 8192]).map((length) => {
      const settings: AttentionCase = {
        shape: [1, 1, length, dim],
        causal: true,
        backward,
        warmUp: quick ? 1 : 20,
        runs: quick ? 1 : 15,
      };
      return compare(settings, [layerContender('dense layer', { type: 'dense' }, settings)], ['dense layer']);
    }),
  );
