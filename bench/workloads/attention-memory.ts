import { fusedAttention } from '../dense-attention';
import type { Workload } from '../workload';

export const attentionMemory: Workload = (quick) => [
  {
    title: 'causal, [1, 8, length, 64], forward and backward',
    contenders: (quick ? [64, 128] : [2048, 4096, 8192, 16384]).map((length) =>
      fusedAttention(`length ${length}`, {
        shape: [1, 8, length, 64],
        causal: true,
        backward: true,
        warmUp: 1,
        runs: 1,
      }),
    ),
  },
];
