import { type AttentionCase, fusedAttention } from '../dense-attention';
import { firstToken } from '../first-token';
import { layerContender } from '../layer';
import type { Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

/** Blocks of 1,152 keep 10% of the causal pairs of 32,768 tokens. */
export const star: Workload = (quick) => {
  const [length, blockSize] = quick ? [512, 64] : [32768, 1152];
  const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 2, runs: 5 };
  const settings: AttentionCase = { shape: [1, 1, length, dim], causal: true, backward: false, ...repeats };
  const query = { type: 'star', blockSize, contextLength: length - 64 } as const;
  const prefill = { model: { dim: 128, layers: 2, heads: 2, maxLength: length + 1 }, length, ...repeats };
  return [
    {
      title: `causal, one head of ${dim}, length ${length}, forward`,
      baselines: [fused],
      contenders: [
        layerContender(`Star layer, blocks of ${blockSize}, a query of 64`, query, settings),
        layerContender("Star layer, the paper's four blocks", { type: 'star', preset: 'paper' }, settings),
        fusedAttention(fused, settings),
      ],
    },
    {
      title: `time to the first token, 2 layers of width 128, a prompt of ${length}`,
      baselines: ['dense'],
      contenders: [
        firstToken(`the star context, blocks of ${blockSize}`, prefill, { type: 'star', blockSize }),
        firstToken('the star context, four blocks', prefill, { type: 'star' }),
        firstToken('dense', prefill),
      ],
    },
  ];
};
