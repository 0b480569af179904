/** TokenTiming's choice of the alignment's band (its appendix K). */
import { describe } from '../../data/options';
import type { Path } from '../../inference/token-timing/alignment';
import type { DraftOptions, GenerateOptions } from '../text/causal-lm';
import { type CausalLM, requireCausalLM } from '../text/causal-lm';
import type { TextInput } from '../text/text-model';

export interface TokenTimingCalibration {
  /** The fastest of the trials. */
  band: number;
  /** Without a band, 90% of aligned pairs were at most this far from the diagonal. */
  offset: number;
  /** Each band from 1 up to `offset`, as measured on the prompts. */
  trials: { band: number; tokensPerPass: number; tokensPerSecond: number }[];
}

const quantile = 0.9;

/**
 * Finds the `band` with which a target and its draft generate fastest. The prompts are continued once without a band,
 * and once for each candidate.
 * @param options Those of `generate`. The seed is 0 unless one is given.
 */
export async function calibrateTokenTiming(
  target: CausalLM,
  prompts: readonly TextInput[],
  options: Omit<GenerateOptions, 'draft'> & { draft: DraftOptions },
): Promise<TokenTimingCalibration> {
  requireCausalLM('calibrateTokenTiming', target);
  if (!Array.isArray(prompts) || prompts.length === 0)
    throw new Error(`calibrateTokenTiming: expected an array of prompts, but got ${describe(prompts)}.`);
  if (options?.draft?.rule !== 'paper' && !options?.draft?.cutoff)
    throw new Error(
      `calibrateTokenTiming: a band matters only to a "draft" with a "cutoff" or the rule 'paper'. Give one.`,
    );

  const measure = async (band: number, onAlign?: (path: Path) => void) => {
    let [tokens, passes] = [0, 0];
    const started = performance.now();
    for (const prompt of prompts) {
      const { ids, draft } = await target.generate(prompt, {
        seed: 0,
        ...options,
        draft: { ...options.draft, band, onAlign },
      });
      tokens += ids.length;
      passes += draft?.passes ?? 0;
    }
    return { band, tokensPerPass: tokens / passes, tokensPerSecond: (1000 * tokens) / (performance.now() - started) };
  };

  const offsets: number[] = [];
  await measure(Number.MAX_SAFE_INTEGER, (path) => offsets.push(...path.map(([i, j]) => Math.abs(i - j))));
  if (offsets.length === 0) {
    throw new Error(
      'calibrateTokenTiming: nothing was aligned. The models must have different vocabularies, and generate at least 3 tokens.',
    );
  }
  const offset = offsets.sort((a, b) => a - b)[Math.ceil(quantile * offsets.length) - 1];
  const trials: TokenTimingCalibration['trials'] = [];
  for (let band = 1; band <= Math.max(1, offset); band++) trials.push(await measure(band));
  const { band } = trials.reduce((best, next) => (next.tokensPerSecond > best.tokensPerSecond ? next : best));
  return { band, offset, trials };
}
