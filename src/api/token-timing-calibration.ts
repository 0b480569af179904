/** TokenTiming's choice of the alignment's band (its appendix K). */
import { describe } from '../data/options';
import type { Path } from '../inference/token-timing/alignment';
import { CausalLM, type DraftOptions, type GenerateOptions } from './causal-lm';
import type { TextInput } from './text-model';

export interface BandCalibration {
  /** The fastest candidate. */
  band: number;
  /** Without a band, 90% of aligned pairs were at most this far from the diagonal. */
  offset: number;
  /** Each band from 1 up to `offset`, as measured on the prompts. */
  candidates: { band: number; tokensPerPass: number; tokensPerSecond: number }[];
}

const quantile = 0.9;

/**
 * Finds the `band` with which a target and its draft generate fastest. The prompts are continued once without a band,
 * and once for each candidate.
 * @param options Those of `generate`. The seed is 0 unless one is given.
 */
export async function calibrateBand(
  target: CausalLM,
  prompts: readonly TextInput[],
  options: GenerateOptions & { draft: DraftOptions },
): Promise<BandCalibration> {
  if (!(target instanceof CausalLM))
    throw new Error(`calibrateBand: the target must be a CausalLM, but got ${describe(target)}.`);
  if (!Array.isArray(prompts) || prompts.length === 0)
    throw new Error(`calibrateBand: expected an array of prompts, but got ${describe(prompts)}.`);
  if (options?.draft?.rule !== 'paper' && !options?.draft?.cutoff)
    throw new Error(`calibrateBand: a band matters only to a "draft" with a "cutoff" or the rule 'paper'. Give one.`);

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
      'calibrateBand: nothing was aligned. The models must have different vocabularies, and generate at least 3 tokens.',
    );
  }
  const offset = offsets.sort((a, b) => a - b)[Math.ceil(quantile * offsets.length) - 1];
  const candidates: BandCalibration['candidates'] = [];
  for (let band = 1; band <= Math.max(1, offset); band++) candidates.push(await measure(band));
  const { band } = candidates.reduce((best, next) => (next.tokensPerSecond > best.tokensPerSecond ? next : best));
  return { band, offset, candidates };
}
