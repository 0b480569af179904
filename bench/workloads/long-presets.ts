/** The causal forms at the settings of the long-sequence suite. Whole layers stand against the dense kernel alone. */
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Workload } from '../workload';

const fused = 'fused dense, without projections';

export const longPresets: Workload = (quick) =>
  [false, true].map((backward) => {
    const length = quick ? 1100 : 16384;
    const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 2, runs: 5 };
    const settings: AttentionCase = { shape: [1, 1, length, 64], causal: true, backward, ...repeats };
    const reformer = { type: 'reformer', buckets: 128, chunkSize: 64, rounds: 1, evaluationRounds: 4 } as const;
    return {
      title: `causal, one head of 64, length ${length}, ${backward ? 'forward and backward' : 'forward'}`,
      baselines: [fused],
      contenders: [
        ...(['treeformer', 'mra', 'prescoring'] as const).map((type) =>
          layerContender(type, { type, preset: 'long' }, settings, { training: backward }),
        ),
        layerContender('reformer', reformer, settings, { training: backward }),
        fusedAttention(fused, settings),
      ],
    };
  });
