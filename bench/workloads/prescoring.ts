import type { AttentionConfig } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';
const type = 'prescoring';

/** experiments/prescoring/main.ts measures the quality of the same rows. */
const sizes = { type, topKeys: 1024, blockSize: 64, samples: 64, exactLength: 1024 } as const;
const subset = { type, subsetOnly: true, topKeys: 256, exactLength: 512 } as const;
const rows: Record<string, AttentionConfig> = {
  'subset only, leverage': { ...subset, scoring: 'leverage' },
  'subset only, norm': { ...subset, scoring: 'norm' },
  'subset only, k-means, 4 clusters': { ...subset, clusters: 4 },
  leverage: { ...sizes, scoring: 'leverage' },
  'k-means, 4 clusters': { ...sizes, clusters: 4 },
  'plain HyperAttention': { ...sizes, scoring: 'none' },
  defaults: { type },
  "the paper's preset": { type, preset: 'paper' },
};

/** The whole layer against the dense kernel alone, which can only favour dense. */
export const prescoring: Workload = (quick) =>
  [false, true].map((causal) => {
    const length = quick ? 1100 : 16384;
    const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 3, runs: 7 };
    const settings: AttentionCase = { shape: [1, 1, length, dim], causal, backward: true, ...repeats };
    const chosen = Object.entries(rows).slice(0, quick ? 1 : undefined);
    return {
      title: `${causal ? 'causal' : 'bidirectional'}, one head of ${dim}, length ${length}, forward and backward`,
      baselines: [fused],
      contenders: [
        ...chosen.map(([name, config]) => layerContender(name, config, settings)),
        fusedAttention(fused, settings),
      ],
    };
  });
