import type { AttentionConfig } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Comparison, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

/** Whole layers against the dense kernel alone, at settings that `experiments/mra-nystrom-error.ts` measures. */
function compare(quick: boolean, causal: boolean, layers: Record<string, AttentionConfig>): Comparison {
  const length = quick ? 640 : 16384;
  const settings: AttentionCase = { shape: [1, 1, length, dim], causal, backward: true, warmUp: 2, runs: 5 };
  return {
    title: `${causal ? 'causal' : 'bidirectional'}, one head of ${dim}, length ${length}, forward and backward`,
    baselines: [fused],
    contenders: [
      ...Object.entries(layers).map(([name, config]) => layerContender(name, config, settings)),
      fusedAttention(fused, settings),
    ],
  };
}

export const nystrom: Workload = (quick) => [
  compare(quick, false, {
    'Nyström layer, 64 landmarks': { type: 'nystrom', preset: 'paper' },
    'Nyström layer, 256 landmarks': { type: 'nystrom', landmarks: 256 },
  }),
];

export const mra: Workload = (quick) => {
  const paper = { type: 'mra', preset: 'paper' } as const;
  const larger = { type: 'mra', blockSize: 64, blocksPerRow: 8 } as const;
  const layers = { 'MRA-2 layer': paper, 'MRA-2 layer, 8 blocks of 64': larger };
  return [
    compare(quick, false, { ...layers, 'MRA-2-s layer': { ...paper, sparse: true } }),
    compare(quick, true, layers),
  ];
};
