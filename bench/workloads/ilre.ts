import { firstToken } from '../first-token';
import type { Workload } from '../workload';

/**
 * The passkey host's blocks, and the settings that its retrieval is measured at. The full prefill is at the longest
 * length alone, and is too slow to repeat.
 */
const againstFull =
  (layers: number, lengths: number[]): Workload =>
  (quick) => {
    const model = { dim: 64, layers, heads: 4, headDim: 32, ffnDim: 192, norm: 'rms', maxLength: 2048 } as const;
    const context = { type: 'ilre', layer: 1, chunkSize: 512, window: 256, budget: 1024 } as const;
    const title = `${layers} layers of width 64 with 4 heads of 32, retrieving at the second, a budget of 1024`;
    const sizes = lengths.map((length) => (quick ? length / 32 : length));
    const repeats = quick ? { warmUp: 0, runs: 1 } : { warmUp: 1, runs: 3 };
    const length = Math.max(...sizes);
    const full = `full prefill, ${length} tokens`;
    const contenders = [
      ...sizes.map((size) => firstToken(`ILRe, ${size} tokens`, { model, length: size, ...repeats }, context)),
      firstToken(full, { model, length, warmUp: 0, runs: 1 }),
    ];
    return [{ title: `time to the first token, ${title}`, baselines: [full], contenders }];
  };

/** The gain grows with the layers that the context skips. In the paper it runs through 2 of 32. */
export const ilre = againstFull(4, [16384, 32768, 65536]);
/** The passkey host's own depth, at which the context skips only one layer. */
export const ilreHost = againstFull(2, [65536]);
