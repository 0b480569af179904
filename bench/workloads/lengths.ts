import type { AttentionConfig } from 'longspan';
import { type AttentionCase, peerAttention } from '../dense-attention';
import { layerContender } from '../layer';
import type { Workload } from '../workload';

const layers: Record<string, AttentionConfig> = {
  dense: { type: 'dense' },
  LISA: { type: 'lisa' },
  ZETA: { type: 'zeta' },
  MRA: { type: 'mra' },
};

/** Past this length a run of PyTorch takes tens of seconds, and only extends a straight line. */
const longestForPeer = 16384;

/** Whole layers with their default options, against PyTorch's attention alone. */
export const lengths: Workload = (quick) =>
  (quick ? [64, 128] : [256, 1024, 4096, 16384, 65536]).map((length) => {
    const repeats = length > longestForPeer ? { warmUp: 1, runs: 1 } : { warmUp: 3, runs: length > 4096 ? 3 : 9 };
    const settings: AttentionCase = { shape: [1, 1, length, 64], causal: true, backward: true, ...repeats };
    return {
      title: `causal, one head of 64, forward and backward, length ${length}`,
      baselines: ['dense'],
      contenders: [
        ...(length <= longestForPeer ? [peerAttention('PyTorch', settings)] : []),
        ...Object.entries(layers).map(([name, config]) => layerContender(name, config, settings)),
      ],
    };
  });
