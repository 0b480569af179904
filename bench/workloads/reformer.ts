import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

/** Reformer's whole layer against the dense kernel alone, at the settings of `experiments/reformer.ts retrieval`. */
export const reformer: Workload = (quick) =>
  [true, false].map((causal) => {
    const length = quick ? 256 : 16384;
    const settings: AttentionCase = { shape: [1, 1, length, dim], causal, backward: true, warmUp: 4, runs: 5 };
    const layers = [2, 4].map((rounds) =>
      layerContender(
        `Reformer layer, ${rounds} rounds`,
        { type: 'reformer', rounds, buckets: 256, chunkSize: 64 },
        settings,
        { training: true },
      ),
    );
    return {
      title: `${causal ? 'causal' : 'bidirectional'}, one head of ${dim}, length ${length}, forward and backward`,
      baselines: [fused],
      contenders: [...layers, fusedAttention(fused, settings)],
    };
  });
