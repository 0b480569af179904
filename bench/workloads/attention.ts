import { type AttentionCase, fusedAttention, peerAttention } from '../dense-attention';
import type { Workload } from '../workload';

export const attention: Workload = (quick) =>
  [true, false].map((backward) => {
    const shape: AttentionCase['shape'] = quick ? [1, 2, 300, 16] : [1, 8, 4096, 64];
    const settings = { shape, causal: true, backward, warmUp: 2, runs: 9 };
    return {
      title: `causal, [${shape.join(', ')}], ${backward ? 'forward and backward' : 'forward'}`,
      baselines: ['PyTorch'],
      contenders: [fusedAttention('longspan', settings), peerAttention('PyTorch', settings)],
    };
  });
